//! The change channel, over LISTEN and NOTIFY.

use std::time::Duration;

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use sha2::{Digest, Sha256};
use tokio::{sync::mpsc, time::sleep};

use super::{PostgresBackend, dialer::Session, failure, sql::Sql};
use crate::{Channel, Error, ErrorKind, Reply, Subscription, net::Task};

/// In Base64 this is the most that fits a payload, which is text of under 8,000 bytes.
const MAX_MESSAGE: usize = 5997;

/// How many messages may wait for a subscriber before its subscription fails.
const BACKLOG: usize = 16_384;

const HEARTBEAT: Duration = Duration::from_secs(1);

impl PostgresBackend {
    /// A digest, because a name has 63 bytes at most. Channels belong to the database, so the
    /// table is part of it.
    fn channel_name(&self, topic: &str) -> String {
        let table = self.pool.dialer.settings.table.entries();
        let digest = Sha256::digest([&table, "\0", topic].concat());
        format!("cachekit_{}", BASE64_URL_SAFE_NO_PAD.encode(digest))
    }
}

impl Channel for PostgresBackend {
    fn publish<'a>(&'a self, topic: &'a str, message: &'a [u8]) -> Reply<'a, ()> {
        Box::pin(async move {
            if message.len() > MAX_MESSAGE {
                let limit = format!("a message through PostgreSQL has {MAX_MESSAGE} bytes at most");
                return Err(Error::new(ErrorKind::Limit, limit));
            }
            let (name, payload) = (self.channel_name(topic), BASE64_STANDARD.encode(message));
            self.run(Sql::Notify, &[], &[&name, &payload]).await.map(drop)
        })
    }

    fn subscribe<'a>(&'a self, topic: &'a str) -> Reply<'a, Box<dyn Subscription>> {
        Box::pin(async move {
            let (inbox, messages) = mpsc::channel(BACKLOG);
            let session = self.pool.dialer.listen(move |notification| {
                // What is not Base64 is another program's.
                let message = BASE64_STANDARD.decode(notification.payload()).ok();
                message.is_none_or(|message| inbox.try_send(message).is_ok())
            });
            let session = session.await?;
            let listen = format!("LISTEN \"{}\"", self.channel_name(topic));
            let work = self.pool.dialer.settings.connect_timeout;
            let listening =
                session.traffic.wait_longer_for(work, session.client.batch_execute(&listen));
            listening.await.ok_or_else(failure::silence)?.map_err(failure::of)?;
            let heartbeat = Task::spawn(keep_while_alive(session))?;
            Ok(Box::new(Listener { messages, _heartbeat: heartbeat }) as Box<dyn Subscription>)
        })
    }
}

/// Dropping the session closes the inbox, which is how the subscriber learns of it.
async fn keep_while_alive(session: Session) {
    loop {
        sleep(HEARTBEAT).await;
        let answer = session.traffic.wait_for(session.client.check_connection()).await;
        if !matches!(answer, Some(Ok(()))) {
            return;
        }
    }
}

struct Listener {
    messages: mpsc::Receiver<Vec<u8>>,
    _heartbeat: Task,
}

impl Subscription for Listener {
    fn next(&mut self) -> Reply<'_, Vec<u8>> {
        let over = "the subscription to PostgreSQL lost its connection, or fell too far behind";
        Box::pin(
            async move { self.messages.recv().await.ok_or_else(|| failure::unavailable(over)) },
        )
    }
}
