//! The change channel within one process.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::RecvError};

use crate::{Channel, Error, ErrorKind, Reply, Subscription};

/// How many messages a subscriber may fall behind.
const BACKLOG: usize = 4096;

/// A message, or the reason that no more will come.
type Delivery = Result<Vec<u8>, Error>;

#[derive(Default)]
pub(crate) struct Topics {
    senders: Mutex<HashMap<String, broadcast::Sender<Delivery>>>,
}

impl Topics {
    pub fn send(&self, topic: &str, message: &[u8]) {
        let sender = self.senders.lock().get(topic).cloned();
        if let Some(sender) = sender {
            // This fails only when nobody listens.
            let _ = sender.send(Ok(message.to_vec()));
        }
    }

    pub fn listen(&self, topic: &str) -> Box<dyn Subscription> {
        let mut senders = self.senders.lock();
        senders.retain(|_, sender| sender.receiver_count() > 0);
        let sender =
            senders.entry(topic.to_owned()).or_insert_with(|| broadcast::Sender::new(BACKLOG));
        Box::new(Subscriber(Ok(sender.subscribe())))
    }

    #[cfg(feature = "sqlite")]
    pub fn has_listeners(&self) -> bool {
        self.senders.lock().values().any(|sender| sender.receiver_count() > 0)
    }

    /// Ends every subscription.
    #[cfg(feature = "sqlite")]
    pub fn fail(&self, error: &Error) {
        let senders = std::mem::take(&mut *self.senders.lock());
        for sender in senders.into_values() {
            let _ = sender.send(Err(error.clone()));
        }
    }
}

impl Channel for Topics {
    fn publish<'a>(&'a self, topic: &'a str, message: &'a [u8]) -> Reply<'a, ()> {
        Box::pin(async move {
            self.send(topic, message);
            Ok(())
        })
    }

    fn subscribe<'a>(&'a self, topic: &'a str) -> Reply<'a, Box<dyn Subscription>> {
        Box::pin(async move { Ok(self.listen(topic)) })
    }
}

/// The receiver, or the error that ended it.
struct Subscriber(Result<broadcast::Receiver<Delivery>, Error>);

impl Subscription for Subscriber {
    fn next(&mut self) -> Reply<'_, Vec<u8>> {
        Box::pin(async move {
            let receiver = self.0.as_mut().map_err(|ended| ended.clone())?;
            let delivery = receiver.recv().await.unwrap_or_else(|ended| {
                let cause = match ended {
                    RecvError::Lagged(_) => "the subscriber fell behind and lost messages",
                    RecvError::Closed => "the backend was dropped",
                };
                Err(Error::new(ErrorKind::Unavailable, cause))
            });
            delivery.inspect_err(|error| self.0 = Err(error.clone()))
        })
    }
}
