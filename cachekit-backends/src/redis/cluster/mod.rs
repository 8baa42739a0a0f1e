//! Routing commands in a Cluster.
//!
//! The redis crate's Cluster client is not used. It redirects a pipeline as a whole, though in a
//! moving slot a key and its lease may be on different nodes. And it hides its connections, so a
//! silent one could be told from a large transfer only by a fixed timeout.

mod nodes;
mod slots;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use redis::{Cmd, Pipeline, Value};
use tokio::{runtime::Handle, time::sleep};

use self::nodes::{Node, Nodes, Primaries};
use super::{
    address::Address,
    failure::{self, Refusal},
    keys,
    net::{Dialer, Flight, OnAbandon},
    wire,
};
use crate::{Error, ErrorKind};

/// How many servers one command may visit.
const MAX_HOPS: usize = 5;

/// The waits after TRYAGAIN. They are short because the cache retries too.
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(4)];

pub(super) struct Cluster {
    nodes: Arc<Nodes>,
    refresh: Mutex<Option<Arc<Flight<()>>>>,
    /// The runtime last seen: a caller may drop its future outside any.
    runtime: Mutex<Option<Handle>>,
}

enum Redirect {
    /// The slot has a new owner.
    Moved(Address),
    /// The slot is moving, and this key is at its destination if it is anywhere.
    Ask(Address),
}

impl Cluster {
    pub fn new(seeds: Vec<Address>, dialer: Dialer, connections: usize) -> Self {
        let nodes = Arc::new(Nodes::new(seeds, dialer, connections));
        Self { nodes, refresh: Mutex::new(None), runtime: Mutex::new(None) }
    }

    /// Runs `pipeline`, whose keys are all in the slot of `key`. Commands may run more than once,
    /// but their last runs are in order.
    pub async fn send(&self, key: &str, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        let mut node = self.owner(key).await?;
        let mut replies = self.send_to(&node, key, pipeline).await?;
        if let Some(Redirect::Moved(owner)) = replies.first().and_then(|r| redirect(&node, r)) {
            node = self.nodes.at(owner);
            replies = self.send_to(&node, key, pipeline).await?;
        }
        // In a slot that is moving, each key may be on either side.
        let is_unsettled = |r: &Value| redirect(&node, r).is_some() || Refusal::SlotMoving.is(r);
        if let Some(settled) = replies.iter().position(is_unsettled) {
            replies.truncate(settled);
            for command in pipeline.cmd_iter().skip(settled) {
                replies.push(self.send_patiently(&node, key, command).await?);
            }
        }
        Ok(replies)
    }

    /// Runs a `pipeline` that has no keys. `affinity` picks the node while that one is up.
    pub async fn send_anywhere(
        &self,
        affinity: &str,
        pipeline: &Pipeline,
    ) -> Result<Vec<Value>, Error> {
        let mut outcome =
            async { self.send_to(&*self.owner(affinity).await?, affinity, pipeline).await }.await;
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            for address in self.nodes.rotation() {
                outcome = self.send_to(&self.nodes.at(address), affinity, pipeline).await;
                if outcome.is_ok() {
                    break;
                }
            }
        }
        outcome
    }

    /// Every known node, beginning with another one each time.
    pub fn rotation(&self) -> Vec<Address> {
        // The seeds may all be gone by the next time.
        if !self.nodes.has_map() {
            let _ = self.refresh();
        }
        self.nodes.rotation()
    }

    /// The primaries as last heard of.
    pub fn primaries(&self) -> Primaries {
        self.nodes.primaries()
    }

    /// The primaries, after reading the slot map again.
    pub async fn fresh_primaries(&self) -> Result<Primaries, Error> {
        self.refresh()?.wait().await?;
        Ok(self.primaries())
    }

    async fn send_patiently(&self, node: &Arc<Node>, key: &str, one: &Cmd) -> Result<Value, Error> {
        let mut reply = self.follow_redirects(node, key, one).await?;
        for delay in RETRY_DELAYS {
            if !Refusal::SlotMoving.is(&reply) {
                break;
            }
            sleep(delay).await;
            reply = self.follow_redirects(node, key, one).await?;
        }
        Ok(reply)
    }

    async fn follow_redirects(
        &self,
        from: &Arc<Node>,
        key: &str,
        one: &Cmd,
    ) -> Result<Value, Error> {
        let (mut node, mut is_asking) = (Arc::clone(from), false);
        for _ in 0..MAX_HOPS {
            let mut pipeline = Pipeline::new();
            if is_asking {
                pipeline.cmd("ASKING");
            }
            pipeline.add_command(one.clone());
            let mut replies = self.send_to(&node, key, &pipeline).await?;
            let reply = replies.pop().ok_or_else(failure::unexpected_reply)?;
            if is_asking {
                wire::accepted::<1>(&pipeline, replies)?;
            }
            (node, is_asking) = match redirect(&node, &reply) {
                None => return Ok(reply),
                Some(Redirect::Moved(owner)) => (self.nodes.at(owner), false),
                Some(Redirect::Ask(destination)) => (self.nodes.at(destination), true),
            };
        }
        Err(failure::unavailable("the nodes of the Cluster disagree on who owns a slot"))
    }

    /// Any sign that the map is out of date, silence too, has it read again.
    pub async fn send_to(
        &self,
        node: &Node,
        key: &str,
        all: &Pipeline,
    ) -> Result<Vec<Value>, Error> {
        let doubt = OnAbandon::new(|| drop(self.refresh()));
        let replies = node.pool.send(key, all).await?;
        let outdates_map = |reply| {
            matches!(redirect(node, reply), Some(Redirect::Moved(_)))
                || Refusal::ClusterDown.is(reply)
                || Refusal::ReadOnly.is(reply)
                || Refusal::Loading.is(reply)
        };
        if !replies.iter().any(outdates_map) {
            doubt.disarm();
        }
        Ok(replies)
    }

    async fn owner(&self, key: &str) -> Result<Arc<Node>, Error> {
        let slot = keys::slot(key);
        if let Some(owner) = self.nodes.owner(slot) {
            return Ok(owner);
        }
        self.refresh()?.wait().await?;
        let unserved = || failure::unavailable("no node of the Cluster serves the key's slot");
        self.nodes.owner(slot).ok_or_else(unserved)
    }

    /// Starts reading the slot map, unless that is under way.
    fn refresh(&self) -> Result<Arc<Flight<()>>, Error> {
        let mut refresh = self.refresh.lock();
        if let Some(running) = refresh.as_ref().filter(|flight| flight.is_running()) {
            return Ok(Arc::clone(running));
        }
        let mut runtime = self.runtime.lock();
        *runtime = Handle::try_current().ok().or(runtime.take());
        let _context = runtime.as_ref().map(Handle::enter);
        let nodes = Arc::clone(&self.nodes);
        Ok(Arc::clone(refresh.insert(Flight::start(async move { nodes.read_map().await })?)))
    }
}

fn redirect(from: &Node, reply: &Value) -> Option<Redirect> {
    let Value::ServerError(error) = reply else { return None };
    let kind = match error.code() {
        "MOVED" => Redirect::Moved,
        "ASK" => Redirect::Ask,
        _ => return None,
    };
    let (_slot, endpoint) = error.details()?.split_once(' ')?;
    let (host, port) = endpoint.rsplit_once(':')?;
    Some(kind(from.address.peer(host, port.parse().ok()?)))
}
