use std::io::{self, Read};

use cachekit::{
    Ttl,
    inspect::{EntryId, Inspector, Lookup},
};
use clap::Args;
use futures_lite::future::block_on;
use serde_json::json;

use crate::{
    arguments,
    failure::{Exit, Failure, Result},
    records::Node,
    target::{Missing, Target},
    terminal::{Output, humane},
    text,
    walk::ids_of,
};

const LARGEST_INPUT: u64 = 64 << 20;

/// Store a value under a key of a namespace
#[derive(Args)]
pub struct Set {
    namespace: String,
    key: String,
    /// The value, as JSON; - reads it from standard input
    #[arg(allow_negative_numbers = true)]
    value: String,
    /// Store the value as a string, instead of reading it as JSON
    #[arg(long)]
    text: bool,
    /// Seconds, a duration such as 1h30m, or forever [default: the namespace's]
    #[arg(long, value_parser = arguments::ttl)]
    ttl: Option<Ttl>,
}

impl Set {
    pub fn run(self, target: &Target, output: Output) -> Result {
        let (value, Self { namespace, key, .. }) = (self.value()?, &self);
        let stored = target.with(Missing::Create, |cache| {
            let inspector = Inspector::new(cache)?;
            let calls = ids_of(&inspector, namespace, key).split_off(1);
            if block_on(inspector.read(&calls))?.iter().any(|it| matches!(it, Lookup::Live(_))) {
                return Err(Failure::usage(
                    "that is a function's entry, which can be invalidated but not set",
                ));
            }
            cache
                .blocking()
                .namespace(namespace)
                .with_ttl(self.ttl.unwrap_or_default())
                .set(key, &value)?;
            Ok(block_on(inspector.read(&[EntryId::key(namespace, key)]))?.pop())
        })?;
        let ttl = if let Some(Lookup::Live(entry)) = stored {
            entry.ttl()
        } else {
            Some(Default::default())
        };
        output.result(
            format!("set {key} in {namespace}; TTL {}", humane::new_ttl(self.ttl, ttl)),
            json!({ "namespace": namespace, "key": key, "ttl_ms": ttl.map(|ttl| ttl.as_millis()) }),
        )
    }

    fn value(&self) -> Result<Node> {
        let text = if self.value == "-" { standard_input()? } else { self.value.clone() };
        if self.text {
            return Ok(Node::Plain(text.into()));
        }
        Node::parse(&text).map_err(|broken| {
            Failure::bad_input(broken.cause).at("the value").and("--text stores it as a string")
        })
    }
}

fn standard_input() -> Result<String> {
    let mut bytes = Vec::new();
    let read = text::decode(io::stdin()).take(LARGEST_INPUT + 1).read_to_end(&mut bytes);
    if read.map_err(|cause| Failure::new(Exit::File, cause).at("standard input"))? as u64
        > LARGEST_INPUT
    {
        return Err(Failure::bad_input("standard input is past the limit of 64 MiB"));
    }
    String::from_utf8(bytes).map_err(|_| Failure::bad_input("standard input is not UTF-8"))
}
