//! The servers that the tests start, and getting those that are missing.

use crate::{
    install::{self, Manager},
    process,
};

pub struct Server {
    /// The program that must be on the `PATH`.
    pub program: &'static str,
    /// The package that holds it.
    pub package: fn(Manager) -> &'static str,
    /// The service that apt's package starts, which the tests do not use.
    pub apt_service: &'static str,
}

/// Add a line here when the tests need another server.
pub const SERVERS: &[Server] =
    &[Server { program: "redis-server", package: redis_package, apt_service: "redis-server" }];

fn redis_package(manager: Manager) -> &'static str {
    match manager {
        Manager::Apt => "redis-server",
        // Recent Fedora and Arch ship Valkey under this name.
        Manager::Dnf => "/usr/bin/redis-server",
        Manager::Pacman | Manager::Apk | Manager::Zypper | Manager::Brew => "redis",
    }
}

pub fn ensure_installed(may_install: bool) -> Result<(), String> {
    for server in SERVERS.iter().filter(|server| !process::is_on_path(server.program)) {
        let program = server.program;
        let Some(manager) = Manager::of_this_system() else {
            return Err(format!(
                "{program} is not on the PATH, and no known package manager is. Install it by hand."
            ));
        };
        let plan = install::Plan::new(manager, server, install::Host::this_one());
        if !may_install {
            return Err(format!("{program} is not on the PATH. Install it with:\n{plan}"));
        }
        eprintln!("xtask: {program} is not on the PATH. Installing it with:\n{plan}");
        plan.carry_out()?;
        if !process::is_on_path(program) {
            return Err(format!("{program} was installed, but its folder is not on the PATH"));
        }
    }
    Ok(())
}
