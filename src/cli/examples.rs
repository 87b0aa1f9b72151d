//! The examples at the end of each command's `--help` and manual page.

use clap::Command;

const EXAMPLES: &[(&str, &[&str])] = &[
    ("serve", &["--source /var/lib/rpki-client/json", "--config /etc/vrpd/vrpd.toml"]),
    ("check", &["--config /etc/vrpd/vrpd.toml --fetch", "--syntax-only --config /tmp/new.toml"]),
    ("status", &["", "--slurm"]),
    ("sessions", &["--behind", "--absent"]),
    ("connections", &["--failed --since 1h", "--address 192.0.2.7"]),
    ("reload", &["--dry-run", ""]),
    ("refresh", &["", "--force"]),
    ("drain", &["--over 2m --stop"]),
    ("stop", &[""]),
    ("disconnect", &["17"]),
    ("lookup", &["192.0.2.0/24 AS64496", "192.0.2.0/24 AS64496 --at 2h", "--asn 64496"]),
    ("changes", &["--since 2h --prefix 192.0.2.0/24", "--follow"]),
    ("impact", &["--routes rib.mrt --slurm new.slurm", "--routes rib.mrt --since 2h"]),
    ("exception", &["add 192.0.2.0/24 AS64496 --for 4h --comment ticket-7", "list"]),
    ("freeze", &["--for 2h --comment maintenance"]),
    ("rollback", &["2h --comment ticket-7"]),
    ("resume", &[""]),
    ("router-config", &["bird", "frr --address 192.0.2.10"]),
    ("stayrtr", &["-cache /var/lib/rpki-client/json -bind :8282"]),
    ("dump", &["tcp://localhost:8282 --format csv", "--at 2h"]),
    ("diff", &["tcp://old-cache:8282 tcp://new-cache:8282", "--since 2h"]),
    ("validate", &["--tal /etc/tals --format csv"]),
    ("inspect", &["example.roa"]),
    ("ca", &["roa add lab AS64512 10.1.0.0/16-24", "publish", "roll pop"]),
    ("schema", &[""]),
    ("manual", &["/usr/local/share/man/man1"]),
    ("completions", &["bash"]),
];

pub fn add_to(command: Command) -> Command {
    command.mut_subcommands(|command| {
        let Some((name, examples)) = EXAMPLES.iter().find(|(name, _)| *name == command.get_name())
        else {
            return command;
        };
        let lines =
            examples.iter().map(|words| format!("\n  vrpd {name} {words}").trim_end().to_owned());
        command.after_long_help(format!("Examples:{}", String::from_iter(lines)))
    })
}

#[cfg(test)]
mod tests {
    use clap::error::ErrorKind;

    use super::*;

    #[test]
    fn every_command_has_examples_that_it_takes() {
        let all = crate::cli::command();
        for command in all.get_subcommands().filter(|command| !command.is_hide_set()) {
            let name = command.get_name();
            let (_, examples) = EXAMPLES.iter().find(|(own, _)| *own == name).expect(name);
            for words in *examples {
                let parsed = all.clone().try_get_matches_from(
                    ["vrpd", name].into_iter().chain(words.split_whitespace()),
                );
                let error = parsed.err().filter(|error| error.kind() != ErrorKind::DisplayHelp);
                assert!(error.is_none(), "{name} {words}: {error:?}");
            }
        }
    }
}
