//! Getting `promtool`, which a test checks the Prometheus text with.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    slice,
};

use crate::{
    install::{Manager, Server},
    process, servers,
};

/// For the package managers that start nothing.
const PROMTOOL: Server = Server {
    name: "promtool",
    is_installed: || process::is_on_path("promtool"),
    package: |manager| match manager {
        Manager::Dnf => "/usr/bin/promtool",
        Manager::Zypper => "golang-github-prometheus-prometheus",
        Manager::Apt | Manager::Pacman | Manager::Apk | Manager::Brew => "prometheus",
    },
    apt_service: Some("prometheus"),
    needs_epmd: false,
};

/// Makes sure that `tests` finds it on the `PATH`.
pub fn provide(tests: &mut Command, may_install: bool) -> Result<(), String> {
    if (PROMTOOL.is_installed)() || Manager::of_this_system() != Some(Manager::Apt) {
        return servers::ensure_installed(slice::from_ref(&PROMTOOL), may_install);
    }
    let folder = process::root().join("target/promtool");
    let programs = folder.join("usr/bin");
    if !programs.join("promtool").is_file() {
        if !may_install {
            return Err(
                "promtool is missing. Without --no-install, it is unpacked in target/".into()
            );
        }
        eprintln!("xtask: promtool is missing. Unpacking its package in target/promtool");
        unpack(&folder)?;
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths(env::split_paths(&path).chain([programs]));
    tests.env("PATH", path.map_err(|error| error.to_string())?);
    Ok(())
}

/// Installing the package would start a Prometheus server, and bring its web pages' libraries too.
fn unpack(folder: &Path) -> Result<(), String> {
    let work = folder.with_extension("partial");
    let failed = |error| format!("cannot unpack promtool in {}: {error}", work.display());
    let _absent = fs::remove_dir_all(&work);
    fs::create_dir_all(&work).map_err(failed)?;
    // Only recent releases have a package with the tool alone.
    let download = || {
        let get = |name| {
            process::run(Command::new("apt-get").args(["download", name]).current_dir(&work))
        };
        get(if apt_knows("promtool") { "promtool" } else { "prometheus" })
    };
    download().or_else(|_| {
        let runner = if process::is_root() { "env" } else { "sudo" };
        // One broken source fails the update, though the package may well be there.
        let _partial = process::run(Command::new(runner).args(["apt-get", "update"]));
        download()
    })?;
    let package: Option<PathBuf> =
        fs::read_dir(&work).map_err(failed)?.flatten().next().map(|file| file.path());
    let package = package.ok_or("apt-get downloaded no package")?;
    process::run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(&work))?;
    fs::create_dir_all(folder.join("usr/bin")).map_err(failed)?;
    fs::rename(work.join("usr/bin/promtool"), folder.join("usr/bin/promtool")).map_err(failed)?;
    fs::remove_dir_all(&work).map_err(failed)
}

fn apt_knows(package: &str) -> bool {
    let shown = Command::new("apt-cache").args(["show", package]).output();
    shown.is_ok_and(|shown| shown.status.success() && !shown.stdout.is_empty())
}
