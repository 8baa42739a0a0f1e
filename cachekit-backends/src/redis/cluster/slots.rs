//! Reading the reply to CLUSTER SLOTS.

use std::ops::RangeInclusive;

use redis::Value;

use crate::redis::{address::Address, wire};

pub(super) struct Shard {
    pub slots: RangeInclusive<u16>,
    pub primary: Address,
    pub replicas: Vec<Address>,
}

/// Leaves out any range whose primary has no known address.
pub(super) fn parse(reply: &Value, from: &Address) -> Option<Vec<Shard>> {
    Some(reply.as_sequence()?.iter().filter_map(|range| shard(range, from)).collect())
}

fn shard(range: &Value, from: &Address) -> Option<Shard> {
    let [first, last, primary, replicas @ ..] = range.as_sequence()? else { return None };
    Some(Shard {
        slots: number(first)?..=number(last)?,
        primary: address(primary, from)?,
        replicas: replicas.iter().filter_map(|replica| address(replica, from)).collect(),
    })
}

fn address(node: &Value, from: &Address) -> Option<Address> {
    let [host, port, ..] = node.as_sequence()? else { return None };
    // Nil or empty stands for the host that was asked, and "?" for an unknown one.
    let host = wire::text(host).unwrap_or_default();
    (host != "?").then_some(from.peer(host, number(port)?))
}

fn number(value: &Value) -> Option<u16> {
    wire::integer(value).ok()?.try_into().ok()
}
