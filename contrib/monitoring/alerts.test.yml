# promtool test rules alerts.test.yml
# In each case the trouble starts at minute 10.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="vrpd"}', values: '1x9 0x60'}
    alert_rule_test:
      - {alertname: VrpdDown, eval_time: 11m}
      - alertname: VrpdDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: vrpd, severity: critical}
            exp_annotations:
              summary: vrpd does not answer scrapes.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_ready{view="a"}', values: '1x9 0x60'}
    alert_rule_test:
      - {alertname: VrpdViewNotReady, eval_time: 14m}
      - alertname: VrpdViewNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {view: a, severity: critical}
            exp_annotations:
              summary: View a has no fresh data.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_failing{view="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdViewFailing, eval_time: 14m}
      - alertname: VrpdViewFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {view: a, severity: critical}
            exp_annotations:
              summary: View a cannot be rebuilt; vrpd status says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_source_state{source="a",state="stale"}', values: '0x9 1x60'}
      - {series: 'vrpd_source_state{source="b",state="fresh"}', values: '1x70'}
    alert_rule_test:
      - {alertname: VrpdSourceStale, eval_time: 14m}
      - alertname: VrpdSourceStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: {source: a, state: stale, severity: warning}
            exp_annotations:
              summary: The data of source a is stale.
  - interval: 1m
    input_series:
      - {series: 'vrpd_source_built_timestamp_seconds{source="a"}', values: '-6630x70'}
      - {series: 'vrpd_source_built_timestamp_seconds{source="b"}', values: '0+60x70'}
    alert_rule_test:
      - {alertname: VrpdSourceAging, eval_time: 14m}
      - alertname: VrpdSourceAging
        eval_time: 15m
        exp_alerts:
          - exp_labels: {source: a, severity: warning}
            exp_annotations:
              summary: The data of source a is over two hours old.
  - interval: 1m
    input_series:
      - {series: 'vrpd_source_failing{source="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdSourceFailing, eval_time: 24m}
      - alertname: VrpdSourceFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {source: a, severity: warning}
            exp_annotations:
              summary: Source a cannot be read; vrpd status says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_source_held{source="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdUpdateHeld, eval_time: 14m}
      - alertname: VrpdUpdateHeld
        eval_time: 15m
        exp_alerts:
          - exp_labels: {source: a, severity: warning}
            exp_annotations:
              summary: An update of source a is held; vrpd refresh --force takes it.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_routers_behind{view="a"}', values: '0x9 3x60'}
      - {series: 'vrpd_view_routers_behind{view="b"}', values: '9x8 0 9x8 0 9x8 0'}
    alert_rule_test:
      - {alertname: VrpdRoutersBehind, eval_time: 24m}
      - alertname: VrpdRoutersBehind
        eval_time: 25m
        exp_alerts:
          - exp_labels: {view: a, severity: warning}
            exp_annotations:
              summary: Routers of view a are behind; vrpd sessions --behind says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_slurm_rejected{view="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdSlurmRejected, eval_time: 10m}
      - alertname: VrpdSlurmRejected
        eval_time: 11m
        exp_alerts:
          - exp_labels: {view: a, severity: warning}
            exp_annotations:
              summary: The SLURM files of view a are rejected; vrpd status says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_failed_logins_total{transport="ssh"}', values: '0x9 1+1x60'}
      - {series: 'vrpd_failed_logins_total{transport="tcp"}', values: '0x9 20x60'}
    alert_rule_test:
      - {alertname: VrpdFailedLogins, eval_time: 24m}
      - alertname: VrpdFailedLogins
        eval_time: 25m
        exp_alerts:
          - exp_labels: {transport: ssh, severity: warning}
            exp_annotations:
              summary: Logins over ssh keep failing; the log names the cause.
  - interval: 1m
    input_series:
      - {series: 'vrpd_reload_failing', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdReloadRejected, eval_time: 14m}
      - alertname: VrpdReloadRejected
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The last reload was rejected; vrpd check says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_sessions', values: '90x9 91x60'}
      - {series: 'vrpd_max_sessions', values: '100x70'}
    alert_rule_test:
      - {alertname: VrpdNearSessionLimit, eval_time: 14m}
      - alertname: VrpdNearSessionLimit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 90% of the allowed sessions are in use.
  - interval: 1m
    input_series:
      - {series: 'vrpd_anchor_valid{source="rpki",anchor="ripe"}', values: '1x9 0x60'}
    alert_rule_test:
      - {alertname: VrpdTrustAnchorFailing, eval_time: 24m}
      - alertname: VrpdTrustAnchorFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {source: rpki, anchor: ripe, severity: critical}
            exp_annotations:
              summary: Nothing is valid under trust anchor ripe; vrpd status --rejected says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_anchor_successor_announced{anchor="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdTrustAnchorKeyChanging, eval_time: 9m}
      - alertname: VrpdTrustAnchorKeyChanging
        eval_time: 10m
        exp_alerts:
          - exp_labels: {anchor: a, severity: warning}
            exp_annotations:
              summary: Trust anchor a announces a new key; get its new TAL.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_slurm_held{view="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdSlurmHeld, eval_time: 10m}
      - alertname: VrpdSlurmHeld
        eval_time: 11m
        exp_alerts:
          - exp_labels: {view: a, severity: warning}
            exp_annotations:
              summary: A SLURM edit of view a is held; vrpd refresh --force takes it.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_frozen{view="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdViewFrozen, eval_time: 9m}
      - alertname: VrpdViewFrozen
        eval_time: 10m
        exp_alerts:
          - exp_labels: {view: a, severity: warning}
            exp_annotations:
              summary: View a is frozen; vrpd resume makes it follow its sources again.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_watched_routes{view="a", state="invalid"}', values: '0x9 1x60'}
      - {series: 'vrpd_view_watched_routes{view="a", state="valid"}', values: '9x70'}
    alert_rule_test:
      - {alertname: VrpdWatchedRouteInvalid, eval_time: 9m}
      - alertname: VrpdWatchedRouteInvalid
        eval_time: 10m
        exp_alerts:
          - exp_labels: {view: a, state: invalid, severity: critical}
            exp_annotations:
              summary: Watched routes are invalid in view a; vrpd status lists them.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_watched_routes{view="a", state="expiring"}', values: '0x9 1x60'}
      - {series: 'vrpd_view_watched_routes{view="a", state="not-found"}', values: '9x70'}
    alert_rule_test:
      - {alertname: VrpdWatchedRouteAtRisk, eval_time: 14m}
      - alertname: VrpdWatchedRouteAtRisk
        eval_time: 15m
        exp_alerts:
          - exp_labels: {view: a, state: expiring, severity: warning}
            exp_annotations:
              summary: Watched routes are expiring in view a; vrpd status lists them.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_watch_failing{view="a"}', values: '0x9 1x60'}
    alert_rule_test:
      - {alertname: VrpdWatchFailing, eval_time: 14m}
      - alertname: VrpdWatchFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {view: a, severity: warning}
            exp_annotations:
              summary: The watched routes of view a cannot all be read; vrpd status says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_configured_router_sessions{router="a", replica="false"}', values: '1x9 0x60'}
      - {series: 'vrpd_configured_router_sessions{router="b", replica="true"}', values: '0x70'}
    alert_rule_test:
      - {alertname: VrpdRouterAbsent, eval_time: 19m}
      - alertname: VrpdRouterAbsent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {router: a, replica: "false", severity: warning}
            exp_annotations:
              summary: Router a is not connected; vrpd sessions --absent says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_configured_router_sessions{router="a", replica="true", instance="x"}', values: '1x9 0x60'}
      - {series: 'vrpd_configured_router_sessions{router="a", replica="true", instance="y"}', values: '0x70'}
    alert_rule_test:
      - {alertname: VrpdRouterOnNoReplica, eval_time: 19m}
      - alertname: VrpdRouterOnNoReplica
        eval_time: 20m
        exp_alerts:
          - exp_labels: {router: a, severity: warning}
            exp_annotations:
              summary: Router a is connected to no replica.
  - interval: 1m
    input_series:
      - {series: 'vrpd_configured_router_disconnections_total{router="a"}', values: '0x69 4x60'}
      - {series: 'vrpd_configured_router_sessions{router="a"}', values: '1x130'}
      - {series: 'vrpd_configured_router_disconnections_total{router="many"}', values: '0x69 50x60'}
      - {series: 'vrpd_configured_router_sessions{router="many"}', values: '50x130'}
    alert_rule_test:
      - {alertname: VrpdRouterFlapping, eval_time: 74m}
      - alertname: VrpdRouterFlapping
        eval_time: 75m
        exp_alerts:
          - exp_labels: {router: a, severity: warning}
            exp_annotations:
              summary: Router a keeps losing its session; vrpd connections says why.
  - interval: 1m
    input_series:
      - {series: 'vrpd_view_digest{view="a", instance="x"}', values: '281474976710655x70'}
      - {series: 'vrpd_view_digest{view="a", instance="y"}', values: '281474976710655x9 281474976710654x60'}
    alert_rule_test:
      - {alertname: VrpdCachesDisagree, eval_time: 39m}
      - alertname: VrpdCachesDisagree
        eval_time: 40m
        exp_alerts:
          - exp_labels: {view: a, severity: warning}
            exp_annotations:
              summary: Caches have served different tables in view a for half an hour; vrpd diff compares them.
  - interval: 1m
    input_series:
      - {series: 'vrpd_certificate_expiry_timestamp_seconds{listener="a", kind="certificate"}', values: '1210170x60'}
    alert_rule_test:
      - {alertname: VrpdCertificateExpiring, eval_time: 9m}
      - alertname: VrpdCertificateExpiring
        eval_time: 10m
        exp_alerts:
          - exp_labels: {listener: a, kind: certificate, severity: warning}
            exp_annotations:
              summary: The certificate of listener a expires within two weeks.
