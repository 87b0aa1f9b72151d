//! The text for each router: the session with the cache, and a policy that rejects invalid routes.

use super::{Cache, Router};

pub fn text(router: Router, cache: &Cache) -> String {
    let (ip, port) = (cache.address.ip(), cache.address.port());
    let asn = cache.asn.0;
    match router {
        Router::KnownHosts => lines("", cache),
        Router::Bird => bird(cache),
        Router::Frr => frr(cache),
        Router::Openbgpd => format!(
            "rtr {ip} {{
    port {port}
}}

# The last rule that matches wins, unless it is quick.
deny quick from ebgp ovs invalid
"
        ),
        Router::Gobgp => format!(
            r#"[[rpki-servers]]
[rpki-servers.config]
address = "{ip}"
port = {port}

[[policy-definitions]]
name = "reject-invalid"
[[policy-definitions.statements]]
name = "invalid"
[policy-definitions.statements.conditions.bgp-conditions]
rpki-validation-result = "invalid"
[policy-definitions.statements.actions]
route-disposition = "reject-route"

[global.apply-policy.config]
import-policy-list = ["reject-invalid"]
default-import-policy = "accept-route"
"#
        ),
        Router::Iosxr => {
            let transport = if cache.is_ssh {
                "username rpki\n  password YOUR-PASSWORD\n  transport ssh"
            } else {
                "transport tcp"
            };
            format!(
                "! This text has not been tried on a router.
route-policy REJECT-INVALID
  if validation-state is invalid then
    drop
  endif
  pass
end-policy
!
router bgp {asn}
 rpki server {ip}
  {transport} port {port}
  refresh-time 300
 !
 address-family ipv4 unicast
  bgp origin-as validation enable
 !
 address-family ipv6 unicast
  bgp origin-as validation enable
!
! In the inbound policy of each neighbour: apply REJECT-INVALID
"
            )
        }
        Router::Junos => format!(
            "# This text has not been tried on a router.
set routing-options validation group vrpd session {ip} port {port}
set policy-options policy-statement reject-invalid term invalid from protocol bgp
set policy-options policy-statement reject-invalid term invalid from validation-database invalid
set policy-options policy-statement reject-invalid term invalid then validation-state invalid
set policy-options policy-statement reject-invalid term invalid then reject
# Put reject-invalid first in the import list of each BGP group.
"
        ),
        Router::Sros => format!(
            r#"# This text, in MD-CLI, has not been tried on a router.
/configure router "Base" origin-validation rpki-session {ip} port {port}
/configure router "Base" origin-validation rpki-session {ip} admin-state enable
/configure policy-options policy-statement "reject-invalid" entry 10 from origin-validation-state invalid
/configure policy-options policy-statement "reject-invalid" entry 10 action action-type reject
# In each BGP group, set origin-validation ipv4 and ipv6 to true, and put
# reject-invalid first in its import policies.
"#
        ),
        Router::Eos => format!(
            "! This text has not been tried on a router.
route-map REJECT-INVALID deny 10
   match origin-as validity invalid
route-map REJECT-INVALID permit 20
!
router bgp {asn}
   rpki cache vrpd
      host {ip} port {port}
   rpki origin-validation
      ebgp local
!
! For each neighbour: neighbor ADDRESS route-map REJECT-INVALID in
"
        ),
    }
}

fn lines(start: &str, cache: &Cache) -> String {
    cache.known_hosts.iter().map(|line| format!("{start}{line}\n")).collect()
}

/// Comments on the two files that SSH needs in `dir`.
fn ssh_steps(mark: char, dir: &str, cache: &Cache) -> String {
    if !cache.is_ssh {
        return String::new();
    }
    format!(
        "{mark} Make a key with: ssh-keygen -t ed25519 -N '' -f {dir}/rpki_key
{mark} Add rpki_key.pub to the cache's authorized-keys, and run `vrpd reload` there.
{mark} Put these lines, which `vrpd router-config known-hosts` prints, in {dir}/known_hosts:
{}",
        lines(&format!("{mark} "), cache)
    )
}

fn bird(cache: &Cache) -> String {
    let (ip, port) = (cache.address.ip(), cache.address.port());
    let steps = ssh_steps('#', "/etc/bird", cache);
    let ssh = r#"    transport ssh {
        user "rpki";
        bird private key "/etc/bird/rpki_key";
        remote public key "/etc/bird/known_hosts";
    };
"#;
    let transport = if cache.is_ssh { ssh } else { "" };
    format!(
        r#"{steps}roa4 table r4;
roa6 table r6;

protocol rpki vrpd {{
    roa4 {{ table r4; }};
    roa6 {{ table r6; }};
    remote {ip} port {port};
{transport}}}

# In each BGP channel: import filter reject_invalid; import table on;
filter reject_invalid {{
    if net.type = NET_IP4 then {{
        if roa_check(r4, net, bgp_path.last) = ROA_INVALID then reject;
    }} else {{
        if roa_check(r6, net, bgp_path.last) = ROA_INVALID then reject;
    }}
    accept;
}}
"#
    )
}

fn frr(cache: &Cache) -> String {
    let (ip, port) = (cache.address.ip(), cache.address.port());
    let mut steps = ssh_steps('!', "/etc/frr", cache);
    if cache.is_ssh {
        steps += "! FRR 8.4 on Debian 12 cannot set up SSH; use TCP there.\n";
    }
    let (word, login) = match cache.is_ssh {
        true => ("ssh", " rpki /etc/frr/rpki_key /etc/frr/known_hosts"),
        false => ("tcp", ""),
    };
    format!(
        "! Add `-M rpki` to bgpd_options in /etc/frr/daemons.
! From FRR 10 on, put the word {word} after `rpki cache`.
{steps}rpki
 rpki cache {ip} {port}{login} preference 1
exit
!
! For each neighbour: `neighbor ADDRESS route-map REJECT-INVALID in`
! and `neighbor ADDRESS soft-reconfiguration inbound`.
route-map REJECT-INVALID deny 10
 match rpki invalid
exit
route-map REJECT-INVALID permit 20
exit
"
    )
}
