//! Accepting the proxy's clients.

use std::{
    net::{Ipv4Addr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
};

use super::{Shared, relay::Relay};
use crate::{PATIENCE, wait_until};

/// Listens until it is dropped.
pub(super) struct Listener {
    port: u16,
    is_closing: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    pub fn start(shared: Arc<Shared>) -> Self {
        let port = shared.port.number;
        let mut socket = None;
        // A child that is being spawned holds a copy of the last socket for a moment.
        wait_until("the proxy's port is free", PATIENCE, || {
            socket = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
            socket.is_some()
        });
        let is_closing = Arc::new(AtomicBool::new(false));
        let closing = Arc::clone(&is_closing);
        let thread = thread::spawn(move || {
            let clients = socket.iter().flat_map(TcpListener::incoming);
            for client in clients.take_while(|_| !closing.load(SeqCst)).flatten() {
                shared.accepted.fetch_add(1, SeqCst);
                // With the server down, the client's connection just closes.
                let _ = Relay::start(client, &shared);
            }
        });
        Self { port, is_closing, thread: Some(thread) }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.is_closing.store(true, SeqCst);
        // Only a connection wakes a thread that waits for one.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
