//! The change channel.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::timeout;

use super::probe::{Outcome, Probe, Problem, same};
use crate::Subscription;

super::checks![
    every_subscription_gets_every_message,
    topics_stay_apart,
    a_dropped_wait_loses_no_message,
];

const DELIVERY_TIMEOUT: Duration = Duration::from_secs(60);

async fn receive(subscription: &mut dyn Subscription) -> Outcome<Vec<u8>> {
    let message = timeout(DELIVERY_TIMEOUT, subscription.next()).await;
    Ok(message.map_err(|_| Problem::new("a message was not delivered"))??)
}

async fn every_subscription_gets_every_message(probe: &Probe<'_>) -> Outcome {
    let (topic, channel) = (probe.key("topic"), probe.channel()?);
    let subscriptions = [channel.subscribe(&topic).await?, channel.subscribe(&topic).await?];
    drop(channel.subscribe(&topic).await?);
    let mut sent: Vec<Vec<u8>> = (0..50).map(|length| (0..length).collect()).collect();
    sent.push(vec![0xff; 100]);
    for message in &sent {
        channel.publish(&topic, message).await?;
    }
    for mut subscription in subscriptions {
        // The contract promises no order.
        let mut received = Vec::new();
        for _ in &sent {
            received.push(receive(&mut *subscription).await?);
        }
        received.sort();
        same("what was received", &received, &sent)?;
    }
    Ok(())
}

async fn topics_stay_apart(probe: &Probe<'_>) -> Outcome {
    let (topic, channel) = (probe.key("a*"), probe.channel()?);
    let mut subscription = channel.subscribe(&topic).await?;
    for other in ["a", "ab", "a*:0"] {
        channel.publish(&probe.key(other), b"another topic's").await?;
    }
    channel.publish(&topic, b"own").await?;
    same("the first message", &receive(&mut *subscription).await?[..], b"own")
}

async fn a_dropped_wait_loses_no_message(probe: &Probe<'_>) -> Outcome {
    let (topic, channel) = (probe.key("topic"), probe.channel()?);
    let mut subscription = channel.subscribe(&topic).await?;
    let early = subscription.next().now_or_never().transpose()?;
    same("a message before any was sent", early, None)?;
    channel.publish(&topic, b"message").await?;
    same("the message", &receive(&mut *subscription).await?[..], b"message")
}
