# Prometheus alert rules for vrpd. VrpdDown expects the scrape job to be named vrpd.
groups:
  - name: vrpd
    rules:
      - alert: VrpdDown
        expr: up{job="vrpd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: vrpd does not answer scrapes.
      - alert: VrpdViewNotReady
        expr: vrpd_view_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: View {{ $labels.view }} has no fresh data.
      - alert: VrpdViewFailing
        expr: vrpd_view_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: View {{ $labels.view }} cannot be rebuilt; vrpd status says why.
      - alert: VrpdSourceStale
        expr: vrpd_source_state{state=~"stale|stale-kept|expired|withdrawn"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The data of source {{ $labels.source }} is {{ $labels.state }}.
      - alert: VrpdSourceAging
        expr: time() - vrpd_source_built_timestamp_seconds > 7200
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The data of source {{ $labels.source }} is over two hours old.
      - alert: VrpdSourceFailing
        expr: vrpd_source_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Source {{ $labels.source }} cannot be read; vrpd status says why.
      - alert: VrpdTrustAnchorFailing
        expr: vrpd_anchor_valid == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: Nothing is valid under trust anchor {{ $labels.anchor }}; vrpd status --rejected says why.
      - alert: VrpdTrustAnchorKeyChanging
        expr: vrpd_anchor_successor_announced == 1
        labels: {severity: warning}
        annotations:
          summary: Trust anchor {{ $labels.anchor }} announces a new key; get its new TAL.
      - alert: VrpdUpdateHeld
        expr: vrpd_source_held == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An update of source {{ $labels.source }} is held; vrpd refresh --force takes it.
      - alert: VrpdSlurmHeld
        expr: vrpd_view_slurm_held == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A SLURM edit of view {{ $labels.view }} is held; vrpd refresh --force takes it.
      - alert: VrpdViewFrozen
        expr: vrpd_view_frozen == 1
        labels: {severity: warning}
        annotations:
          summary: View {{ $labels.view }} is frozen; vrpd resume makes it follow its sources again.
      - alert: VrpdWatchedRouteInvalid
        expr: vrpd_view_watched_routes{state="invalid"} > 0
        labels: {severity: critical}
        annotations:
          summary: Watched routes are invalid in view {{ $labels.view }}; vrpd status lists them.
      - alert: VrpdWatchedRouteAtRisk
        expr: vrpd_view_watched_routes{state=~"uncovered|expiring"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Watched routes are {{ $labels.state }} in view {{ $labels.view }}; vrpd status lists them.
      - alert: VrpdWatchFailing
        expr: vrpd_view_watch_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The watched routes of view {{ $labels.view }} cannot all be read; vrpd status says why.
      - alert: VrpdRoutersBehind
        expr: vrpd_view_routers_behind > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Routers of view {{ $labels.view }} are behind; vrpd sessions --behind says why.
      - alert: VrpdSlurmRejected
        expr: vrpd_view_slurm_rejected == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The SLURM files of view {{ $labels.view }} are rejected; vrpd status says why.
      - alert: VrpdFailedLogins
        expr: increase(vrpd_failed_logins_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Logins over {{ $labels.transport }} keep failing; the log names the cause.
      - alert: VrpdReloadRejected
        expr: vrpd_reload_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last reload was rejected; vrpd check says why.
      - alert: VrpdNearSessionLimit
        expr: vrpd_sessions / vrpd_max_sessions > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 90% of the allowed sessions are in use.
      - alert: VrpdRouterAbsent
        expr: vrpd_configured_router_sessions{replica="false"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Router {{ $labels.router }} is not connected; vrpd sessions --absent says why.
      - alert: VrpdRouterOnNoReplica
        expr: sum by (job, router) (vrpd_configured_router_sessions{replica="true"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Router {{ $labels.router }} is connected to no replica.
      - alert: VrpdRouterFlapping
        expr: increase(vrpd_configured_router_disconnections_total[1h]) / clamp_min(max_over_time(vrpd_configured_router_sessions[1h]), 1) > 3.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Router {{ $labels.router }} keeps losing its session; vrpd connections says why.
      - alert: VrpdCachesDisagree
        expr: count by (job, view) (count_values by (job, view) ("digest", vrpd_view_digest)) > 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Caches have served different tables in view {{ $labels.view }} for half an hour; vrpd diff compares them.
      - alert: VrpdCertificateExpiring
        expr: time() + 14 * 86400 - vrpd_certificate_expiry_timestamp_seconds > 0
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.kind }} of listener {{ $labels.listener }} expires within two weeks.
