//! A RabbitMQ node of a test's own.

mod program;

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use crate::{Certificates, PATIENCE, port::Port, process::Process, wait_until};

const PASSWORD: &str = "rabbit-hunter2";
/// For every Erlang node that the server starts. Few threads, none of which spins.
const ERLANG_FLAGS: &str = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} \
    +S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none";

/// A real `rabbitmq-server` on loopback, with and without TLS. It takes seconds to start, and
/// messages of 4 MiB at most.
#[derive(Debug)]
pub struct RabbitMq {
    // In the order in which they have to go.
    server: Process,
    _epmd: Process,
    plain: Port,
    tls: Port,
    _erlang_ports: [Port; 2],
    certificates: Certificates,
    _dirs: [TempDir; 2],
}

impl RabbitMq {
    /// Starts a node, and waits until it takes connections.
    pub fn start() -> Self {
        let program =
            program::program().expect("rabbitmq-server is missing: `cargo xtask test` installs it");
        let dirs = [(); 2].map(|()| TempDir::new().expect("a folder is created"));
        let [plain, tls, names, distribution] = [(); 4].map(|()| Port::reserve());
        let dir = dirs[0].path();
        let certificates = Certificates::generate(dir);
        configure(dir, plain.number, tls.number);

        // Left to itself, Erlang would start this as a daemon that outlives the node.
        let mut epmd = Command::new("epmd");
        epmd.args(["-address", "127.0.0.1", "-port", &names.number.to_string()]);
        let epmd = Process::spawn(&mut epmd, dirs[1].path());

        let mut command = Command::new(program);
        command
            // The script then becomes the node. The node's helpers end when their pipes close.
            .env("RUNNING_UNDER_SYSTEMD", "true")
            .env_remove("NOTIFY_SOCKET")
            .env("HOME", dir)
            .env("ERL_AFLAGS", ERLANG_FLAGS)
            .env("ERL_EPMD_ADDRESS", "127.0.0.1")
            .env("ERL_EPMD_PORT", names.number.to_string())
            .env("RABBITMQ_DIST_PORT", distribution.number.to_string())
            .env("RABBITMQ_NODENAME", "rabbit@localhost")
            .env("RABBITMQ_LOGS", "-");
        for (variable, name) in [
            ("RABBITMQ_CONFIG_FILE", "rabbitmq.conf"),
            ("RABBITMQ_CONFIG_FILES", "conf.d"),
            ("RABBITMQ_ADVANCED_CONFIG_FILE", "advanced.config"),
            ("RABBITMQ_CONF_ENV_FILE", "env.conf"),
            ("RABBITMQ_ENABLED_PLUGINS_FILE", "plugins"),
            ("RABBITMQ_MNESIA_BASE", "data"),
            ("RABBITMQ_LOG_BASE", "logs"),
        ] {
            command.env(variable, dir.join(name));
        }
        let mut server = Process::spawn(&mut command, dir);
        wait_until("RabbitMQ has started", 3 * PATIENCE, || {
            let log = fs::read_to_string(dir.join("log")).unwrap_or_default();
            assert!(!server.has_exited(), "RabbitMQ stopped:\n{log}");
            log.contains("Server startup complete")
        });
        let _erlang_ports = [names, distribution];
        Self { server, _epmd: epmd, plain, tls, _erlang_ports, certificates, _dirs: dirs }
    }

    /// The port without TLS.
    pub fn port(&self) -> u16 {
        self.plain.number
    }

    /// An `amqp://` URL, with a password.
    pub fn url(&self) -> String {
        self.url_through(&format!("127.0.0.1:{}", self.port()))
    }

    /// [`url`](Self::url), with the address of a proxy.
    pub fn url_through(&self, address: &str) -> String {
        format!("amqp://tester:{PASSWORD}@{address}/%2f")
    }

    /// An `amqps://` URL.
    pub fn tls_url(&self) -> String {
        format!("amqps://tester:{PASSWORD}@127.0.0.1:{}/%2f", self.tls.number)
    }

    /// What a client of [`tls_url`](Self::tls_url) has to trust.
    pub fn certificates(&self) -> &Certificates {
        &self.certificates
    }

    /// Freezes the node, with its connections open.
    pub fn pause(&self) {
        self.server.signal("STOP");
    }

    /// Ends a [`pause`](Self::pause).
    pub fn resume(&self) {
        self.server.signal("CONT");
    }
}

fn configure(dir: &Path, plain: u16, tls: u16) {
    let folder = dir.display();
    let settings = format!(
        "listeners.tcp.1 = 127.0.0.1:{plain}\n\
         listeners.ssl.1 = 127.0.0.1:{tls}\n\
         ssl_options.cacertfile = {folder}/ca.crt\n\
         ssl_options.certfile = {folder}/server.crt\n\
         ssl_options.keyfile = {folder}/server.key\n\
         ssl_options.verify = verify_none\n\
         default_user = tester\n\
         default_pass = {PASSWORD}\n\
         max_message_size = 4194304\n\
         disk_free_limit.absolute = 1MB\n"
    );
    fs::write(dir.join("rabbitmq.conf"), settings).expect("the settings are saved");
    fs::write(dir.join("plugins"), "[].\n").expect("the list of plugins is saved");
}
