//! The change channel among processes: one thread follows the table of messages.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use rusqlite::Connection;

use crate::{
    ErrorKind,
    embedded::{
        Fault, Outcome, Queue, Threads,
        format::{Feed, Subscriber},
    },
    topics::Topics,
};

const POLL: Duration = Duration::from_millis(5);

enum Request {
    Subscribe(String, Subscriber),
    Look,
}

impl Feed for Queue<Request> {
    fn subscribe(&self, topic: &str, subscriber: Subscriber) -> Outcome {
        self.push(Request::Subscribe(topic.to_owned(), subscriber), topic.len())
    }

    fn published(&self, _: &str, _: &[u8]) {
        // If the queue is full, the thread is about to look anyway.
        let _ = self.push(Request::Look, 0);
    }
}

/// Returns the feed, and the owner of its thread.
pub(super) fn start(
    connection: Connection,
    path: PathBuf,
) -> Outcome<(Arc<dyn Feed>, Box<dyn Send + Sync>)> {
    let follower = Follower { connection, path, topics: Topics::default(), last: 0, version: None };
    let mut threads = Threads::new();
    threads.spawn("cachekit-changes", |queue| follower.serve(queue))?;
    Ok((Arc::clone(threads.queue()) as _, Box::new(threads)))
}

struct Follower {
    connection: Connection,
    path: PathBuf,
    topics: Topics,
    /// The id of the last message that was passed on.
    last: i64,
    /// The `data_version` at the last look.
    version: Option<i64>,
}

impl Follower {
    fn serve(mut self, queue: &Queue<Request>) {
        let mut next_look = None;
        while let Some(requests) = queue.take(usize::MAX, next_look) {
            if self.topics.has_listeners()
                && let Err(fault) = self.deliver()
            {
                self.topics.fail(&fault.at(&self.path));
            }
            for request in requests {
                if let Request::Subscribe(topic, subscriber) = request {
                    let ready = if self.topics.has_listeners() { Ok(()) } else { self.skip() };
                    let _ = subscriber.send(ready.map(|()| self.topics.listen(&topic)));
                }
            }
            next_look = self.topics.has_listeners().then(|| Instant::now() + POLL);
        }
    }

    /// Passes over the messages that came while nobody listened.
    fn skip(&mut self) -> Outcome {
        self.last = self.number("SELECT coalesce(max(id), 0) FROM messages")?;
        Ok(())
    }

    fn deliver(&mut self) -> Outcome {
        let version = Some(self.number("PRAGMA data_version")?);
        if version == self.version {
            return Ok(());
        }
        let sql = "SELECT id, topic, body FROM messages WHERE id > ? ORDER BY id";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query([self.last])?;
        while let Some(row) = rows.next()? {
            let (id, topic, body): (i64, Vec<u8>, Vec<u8>) = row.try_into()?;
            if id - 1 != self.last {
                let detail = "the subscriber fell behind, and messages were trimmed";
                return Err(Fault::new(ErrorKind::Unavailable, detail));
            }
            self.topics.send(str::from_utf8(&topic).map_err(Fault::corrupt)?, &body);
            self.last = id;
        }
        self.version = version;
        Ok(())
    }

    fn number(&self, sql: &str) -> Outcome<i64> {
        Ok(self.connection.prepare_cached(sql)?.query_row([], |row| row.get(0))?)
    }
}
