use cachekit::Ttl;
use clap::Args;
use serde_json::{Value, json};

use crate::{
    arguments,
    failure::{Failure, Result},
    target::{Missing, Target},
    terminal::Output,
};

/// Store a value under a key of a namespace
#[derive(Args)]
pub struct Set {
    namespace: String,
    key: String,
    /// The value, as JSON
    #[arg(allow_negative_numbers = true)]
    value: String,
    /// Seconds, a duration such as 1h30m, or forever [default: the namespace's]
    #[arg(long, value_parser = arguments::ttl)]
    ttl: Option<Ttl>,
}

impl Set {
    pub fn run(self, target: &Target, output: Output) -> Result {
        let value: Value = serde_json::from_str(&self.value).map_err(Failure::bad_input)?;
        target.with(Missing::Create, |cache| {
            let namespace = cache.namespace(&self.namespace).blocking();
            Ok(namespace.with_ttl(self.ttl.unwrap_or(Ttl::Default)).set(&self.key, &value)?)
        })?;
        let Self { namespace, key, .. } = self;
        output.result(
            format!("set {key} in {namespace}"),
            json!({ "namespace": namespace, "key": key }),
        )
    }
}
