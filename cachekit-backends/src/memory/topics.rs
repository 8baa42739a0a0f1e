//! The change channel within one process.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::RecvError};

use super::when_polled;
use crate::{Channel, Error, ErrorKind, Reply, Subscription};

/// How many messages a subscriber may fall behind.
const BACKLOG: usize = 4096;

#[derive(Default)]
pub(super) struct Topics {
    senders: Mutex<HashMap<String, broadcast::Sender<Vec<u8>>>>,
}

impl Channel for Topics {
    fn publish<'a>(&'a self, topic: &'a str, message: &'a [u8]) -> Reply<'a, ()> {
        when_polled(move || {
            let sender = self.senders.lock().get(topic).cloned();
            if let Some(sender) = sender {
                // This fails only when nobody listens.
                let _ = sender.send(message.to_vec());
            }
            Ok(())
        })
    }

    fn subscribe<'a>(&'a self, topic: &'a str) -> Reply<'a, Box<dyn Subscription>> {
        when_polled(move || {
            let mut senders = self.senders.lock();
            senders.retain(|_, sender| sender.receiver_count() > 0);
            let sender =
                senders.entry(topic.to_owned()).or_insert_with(|| broadcast::Sender::new(BACKLOG));
            Ok(Box::new(Subscriber(Ok(sender.subscribe()))) as _)
        })
    }
}

/// The receiver, or the error that ended it.
struct Subscriber(Result<broadcast::Receiver<Vec<u8>>, Error>);

impl Subscription for Subscriber {
    fn next(&mut self) -> Reply<'_, Vec<u8>> {
        Box::pin(async move {
            let receiver = self.0.as_mut().map_err(|ended| ended.clone())?;
            let cause = match receiver.recv().await {
                Ok(message) => return Ok(message),
                Err(RecvError::Lagged(_)) => "the subscriber fell behind and lost messages",
                Err(RecvError::Closed) => "the memory backend was dropped",
            };
            let error = Error::new(ErrorKind::Unavailable, cause);
            self.0 = Err(error.clone());
            Err(error)
        })
    }
}
