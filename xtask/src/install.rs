//! Installing a server through the system's package manager.

use std::{fmt, path::Path, process::Command};

use crate::process;

pub struct Server {
    pub name: &'static str,
    /// Whether the tests would find it.
    pub is_installed: fn() -> bool,
    /// The package that holds it.
    pub package: fn(Manager) -> &'static str,
    /// The service that apt's package starts, which the tests do not use.
    pub apt_service: Option<&'static str>,
    /// Whether it brings Erlang's port mapper, which is a daemon of its own.
    pub needs_epmd: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Manager {
    Apt,
    Dnf,
    Pacman,
    Apk,
    Zypper,
    Brew,
}

impl Manager {
    pub fn of_this_system() -> Option<Self> {
        let known = [
            ("apt-get", Self::Apt),
            ("dnf", Self::Dnf),
            ("pacman", Self::Pacman),
            ("apk", Self::Apk),
            ("zypper", Self::Zypper),
            ("brew", Self::Brew),
        ];
        known.into_iter().find(|(program, _)| process::is_on_path(program)).map(|(_, found)| found)
    }

    fn install_command(self) -> &'static str {
        match self {
            Self::Apt => {
                "env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends"
            }
            Self::Dnf => "dnf install -y",
            Self::Pacman => "pacman -S --needed --noconfirm",
            Self::Apk => "apk add --no-cache",
            Self::Zypper => "zypper --non-interactive install",
            Self::Brew => "brew install",
        }
    }
}

/// What a plan depends on, besides the package manager.
pub struct Host {
    is_root: bool,
    runs_systemd: bool,
    has_epmd: bool,
}

impl Host {
    pub fn this_one() -> Self {
        let runs_systemd = Path::new("/run/systemd/system").is_dir();
        Self { is_root: process::is_root(), runs_systemd, has_epmd: process::is_on_path("epmd") }
    }
}

/// The commands that install one server.
pub struct Plan(Vec<Step>);

struct Step {
    line: String,
    must_succeed: bool,
}

impl Plan {
    pub fn new(manager: Manager, server: &Server, host: Host) -> Self {
        // Homebrew refuses to run as root.
        let sudo = if host.is_root || manager == Manager::Brew { "" } else { "sudo " };
        let step = |line: &str, must_succeed| Step { line: format!("{sudo}{line}"), must_succeed };

        let mut steps = Vec::new();
        if manager == Manager::Apt {
            // One broken source fails the update, though the package may well be there.
            steps.push(step("apt-get update", false));
        }
        let package = (server.package)(manager);
        steps.push(step(&format!("{} {package}", manager.install_command()), true));
        // Only apt starts what it installs.
        if let Some(service) = server.apt_service.filter(|_| manager == Manager::Apt) {
            let stop = if host.runs_systemd {
                format!("systemctl disable --now {service}")
            } else {
                format!("service {service} stop")
            };
            steps.push(step(&stop, false));
            // It outlives the server, and listens on every interface. An earlier one is not ours.
            if server.needs_epmd && !host.has_epmd {
                let units = "systemctl disable --now epmd.socket epmd.service";
                steps.push(step(if host.runs_systemd { units } else { "epmd -kill" }, false));
            }
        }
        Self(steps)
    }

    pub fn carry_out(&self) -> Result<(), String> {
        for step in &self.0 {
            let (program, args) = step.line.split_once(' ').unwrap_or((&step.line, ""));
            match process::run(Command::new(program).args(args.split_whitespace())) {
                Ok(()) => {}
                Err(problem) if step.must_succeed => return Err(problem),
                Err(problem) => eprintln!("xtask: {problem}; carrying on"),
            }
        }
        Ok(())
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.0.iter().map(|step| format!("    {}", step.line)).collect();
        f.write_str(&lines.join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::servers::{POSTGRES, RABBITMQ, REDIS};

    fn plan(manager: Manager, is_root: bool) -> Vec<String> {
        let plan =
            Plan::new(manager, &REDIS, Host { is_root, runs_systemd: true, has_epmd: false });
        plan.0.into_iter().map(|step| step.line).collect()
    }

    #[test]
    fn apt_updates_first_and_stops_the_service_after() {
        let lines = plan(Manager::Apt, false);
        assert_eq!(lines[0], "sudo apt-get update");
        assert!(lines[1].ends_with("apt-get install -y --no-install-recommends redis-server"));
        assert_eq!(lines[2], "sudo systemctl disable --now redis-server");
    }

    #[test]
    fn the_system_cluster_is_stopped_without_systemd_too() {
        let plan = Plan::new(
            Manager::Apt,
            &POSTGRES,
            Host { is_root: true, runs_systemd: false, has_epmd: false },
        );
        assert!(plan.to_string().ends_with(" postgresql\n    service postgresql stop"), "{plan}");
    }

    #[test]
    fn the_port_mapper_is_stopped_only_if_rabbitmq_brought_it() {
        let plan = |runs_systemd, has_epmd| {
            let host = Host { is_root: true, runs_systemd, has_epmd };
            Plan::new(Manager::Apt, &RABBITMQ, host).to_string()
        };
        assert!(plan(false, false).ends_with("service rabbitmq-server stop\n    epmd -kill"));
        assert!(plan(true, false).ends_with("disable --now epmd.socket epmd.service"));
        assert!(!plan(true, true).contains("epmd"));
    }

    #[test]
    fn root_and_homebrew_need_no_sudo() {
        assert_eq!(plan(Manager::Apk, true), ["apk add --no-cache redis"]);
        assert_eq!(plan(Manager::Brew, false), ["brew install redis"]);
    }
}
