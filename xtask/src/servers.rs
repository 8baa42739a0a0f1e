//! The servers that the tests start, and getting those that are missing.

use crate::{
    install::{self, Manager, Server},
    postgres, process, rabbitmq,
};

pub const REDIS: Server = Server {
    name: "redis-server",
    is_installed: || process::is_on_path("redis-server"),
    package: redis_package,
    apt_service: Some("redis-server"),
    needs_epmd: false,
};

pub const POSTGRES: Server = Server {
    name: "the PostgreSQL server",
    is_installed: || postgres::folder().is_some(),
    package: postgres_package,
    apt_service: Some("postgresql"),
    needs_epmd: false,
};

pub const RABBITMQ: Server = Server {
    name: "rabbitmq-server",
    is_installed: || rabbitmq::program().is_some(),
    package: rabbitmq_package,
    apt_service: Some("rabbitmq-server"),
    needs_epmd: true,
};

/// For the gateway's status page. `CHROMIUM` can name another build of it.
pub const CHROMIUM: Server = Server {
    name: "chromium",
    is_installed: || std::env::var_os("CHROMIUM").is_some() || process::is_on_path("chromium"),
    package: |_| "chromium",
    apt_service: None,
    needs_epmd: false,
};

fn rabbitmq_package(manager: Manager) -> &'static str {
    match manager {
        Manager::Apt | Manager::Dnf | Manager::Apk | Manager::Zypper => "rabbitmq-server",
        Manager::Pacman | Manager::Brew => "rabbitmq",
    }
}

fn postgres_package(manager: Manager) -> &'static str {
    match manager {
        Manager::Apt | Manager::Pacman | Manager::Apk => "postgresql",
        Manager::Dnf | Manager::Zypper => "postgresql-server",
        Manager::Brew => "postgresql@17",
    }
}

fn redis_package(manager: Manager) -> &'static str {
    match manager {
        Manager::Apt => "redis-server",
        // Recent Fedora and Arch ship Valkey under this name.
        Manager::Dnf => "/usr/bin/redis-server",
        Manager::Pacman | Manager::Apk | Manager::Zypper | Manager::Brew => "redis",
    }
}

pub fn ensure_installed(servers: &[Server], may_install: bool) -> Result<(), String> {
    for server in servers.iter().filter(|server| !(server.is_installed)()) {
        let name = server.name;
        let Some(manager) = Manager::of_this_system() else {
            return Err(format!(
                "{name} is missing, and so is a known package manager. Install it by hand."
            ));
        };
        let plan = install::Plan::new(manager, server, install::Host::this_one());
        if !may_install {
            return Err(format!("{name} is missing. Install it with:\n{plan}"));
        }
        eprintln!("xtask: {name} is missing. Installing it with:\n{plan}");
        plan.carry_out()?;
        if !(server.is_installed)() {
            return Err(format!("{name} was installed, but its folder is not on the PATH"));
        }
    }
    Ok(())
}
