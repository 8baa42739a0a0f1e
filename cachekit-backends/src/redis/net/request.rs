//! Commands on their way to a server, and the callers that wait for the replies.

use std::{
    collections::VecDeque,
    io,
    ops::Range,
    sync::{Arc, OnceLock},
};

use redis::{Pipeline, Value};
use tokio::sync::oneshot;

use super::parser::malformed;
use crate::redis::{failure, wire};

/// How many different `MGET`s a request is compared with.
const CANDIDATES: usize = 16;

/// Gives a reply for each command. If it is closed instead, so is the connection.
pub(super) type Answer = oneshot::Receiver<Vec<Value>>;

/// One pipeline, ready to be written.
pub(super) struct Request {
    bytes: Vec<u8>,
    commands: usize,
    only_reads: bool,
    /// The length of its first command, if that is an `MGET`.
    opening: Option<usize>,
    caller: oneshot::Sender<Vec<Value>>,
}

impl Request {
    pub fn new(pipeline: &Pipeline) -> (Self, Answer) {
        let mut bytes = Vec::with_capacity(pipeline.cmd_iter().map(wire::packed_size).sum());
        let (mut only_reads, mut opening) = (true, None);
        for (index, command) in pipeline.cmd_iter().enumerate() {
            command.write_packed_command(&mut bytes);
            match wire::name(command) {
                b"MGET" if index == 0 => opening = Some(bytes.len()),
                b"MGET" | b"GET" | b"PTTL" => {}
                _ => only_reads = false,
            }
        }
        let (caller, answer) = oneshot::channel();
        (Self { bytes, commands: pipeline.len(), only_reads, opening, caller }, answer)
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn only_reads(&self) -> bool {
        self.only_reads
    }

    pub fn is_abandoned(&self) -> bool {
        self.caller.is_closed()
    }
}

type SharedReply = Arc<OnceLock<Value>>;

/// A request that has been written.
struct Sent {
    commands: usize,
    replies: Vec<Value>,
    /// Where later requests look for its first reply.
    lends: Option<SharedReply>,
    /// Where its first reply comes from, if its first command was left out.
    borrows: Option<SharedReply>,
    caller: oneshot::Sender<Vec<Value>>,
}

/// Requests that have all their replies. Dropping this answers their callers, so that can wait
/// until the socket is unlocked: a caller that is woken may want it at once.
#[derive(Default)]
pub(super) struct Completed(Vec<Sent>);

impl Drop for Completed {
    fn drop(&mut self) {
        for Sent { caller, replies, .. } in self.0.drain(..) {
            let _caller_may_be_gone = caller.send(replies);
        }
    }
}

/// Pairs replies with requests, by their order. A request keeps its place if its caller leaves.
#[derive(Default)]
pub(super) struct Ledger(VecDeque<Sent>);

impl Ledger {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Enters `requests`, and gives the bytes to write for them.
    ///
    /// Concurrent hits of one function all open with the same `MGET` of its stamps, so that is
    /// written once. Every one of those callers asked before it is sent, so its reply is as fresh
    /// as their own would be. A write in between ends the sharing.
    pub fn enter(&mut self, requests: impl IntoIterator<Item = Request>) -> Vec<u8> {
        let mut all = Vec::new();
        let mut openings: Vec<(Range<usize>, usize)> = Vec::new();
        let mut requests = requests.into_iter().peekable();
        while let Some(Request { bytes, commands, only_reads, opening, caller }) = requests.next() {
            let (mut borrows, mut from) = (None, 0);
            if !only_reads {
                openings.clear();
            } else if let Some(length) = opening {
                let mut recent = openings.iter().rev().take(CANDIDATES);
                if let Some(&(_, lender)) =
                    recent.find(|(at, _)| all[at.clone()] == bytes[..length])
                {
                    borrows = Some(Arc::clone(self.0[lender].lends.get_or_insert_default()));
                    from = length;
                } else if requests.peek().is_some() {
                    openings.push((all.len()..all.len() + length, self.0.len()));
                }
            }
            if all.is_empty() {
                all = bytes;
            } else {
                all.extend_from_slice(&bytes[from..]);
            }
            let replies = Vec::with_capacity(commands);
            self.0.push_back(Sent { commands, replies, lends: None, borrows, caller });
        }
        all
    }

    /// Gives `reply` to the oldest request, and moves on those that are then complete.
    pub fn settle(&mut self, reply: Value, completed: &mut Completed) -> io::Result<()> {
        let Some(oldest) = self.0.front_mut() else { return Err(unasked(&reply)) };
        if let Some(shared) = oldest.lends.take() {
            shared.get_or_init(|| reply.clone());
        }
        oldest.replies.push(reply);
        while let Some(oldest) = self.0.front_mut() {
            oldest.replies.extend(oldest.borrows.take().and_then(|shared| shared.get().cloned()));
            if oldest.replies.len() < oldest.commands {
                break;
            }
            completed.0.extend(self.0.pop_front());
        }
        Ok(())
    }
}

/// A server that will not take a client says why before it is asked anything.
fn unasked(reply: &Value) -> io::Error {
    match reply {
        Value::ServerError(refusal) => io::Error::other(failure::of_reply("it", refusal)),
        _ => malformed(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pipeline(commands: &str) -> Pipeline {
        let mut pipeline = Pipeline::new();
        for command in commands.split("; ") {
            let (name, key) = command.split_once(' ').unwrap();
            pipeline.cmd(name).arg(key);
        }
        pipeline
    }

    /// Checks what is `written` for `requests`, and gives which of its replies each one got.
    fn exchange(requests: &[&str], written: &str) -> Vec<Vec<i64>> {
        let (requests, answers): (Vec<_>, Vec<_>) =
            requests.iter().map(|commands| Request::new(&pipeline(commands))).unzip();
        let (mut ledger, written) = (Ledger::default(), pipeline(written));
        assert_eq!(ledger.enter(requests), written.get_packed_pipeline());
        (0..written.len()).for_each(|index| {
            ledger.settle(Value::Int(index as i64), &mut Completed::default()).unwrap()
        });
        assert!(ledger.is_empty());
        let numbers = |mut answer: Answer| {
            answer.try_recv().unwrap().iter().map(|reply| wire::integer(reply).unwrap()).collect()
        };
        answers.into_iter().map(numbers).collect()
    }

    #[test]
    fn equal_openings_are_sent_once() {
        let requests = ["MGET s; GET a", "MGET t; GET b", "MGET s; GET c", "MGET t", "MGET s"];
        let replies = exchange(&requests, "MGET s; GET a; MGET t; GET b; GET c");
        assert_eq!(replies, [vec![0, 1], vec![2, 3], vec![0, 4], vec![2], vec![0]]);
    }

    #[test]
    fn a_read_never_shares_a_reply_from_before_a_write() {
        let requests = ["MGET s", "DEL s", "MGET s", "MGET s; DEL s", "MGET s"];
        let replies = exchange(&requests, &requests.join("; "));
        assert_eq!(replies, [vec![0], vec![1], vec![2], vec![3, 4], vec![5]]);
    }

    #[test]
    fn a_read_never_shares_a_command_that_was_sent_before_it() {
        let mut ledger = Ledger::default();
        for _ in 0..2 {
            let read = pipeline("MGET s");
            assert_eq!(ledger.enter([Request::new(&read).0]), read.get_packed_pipeline());
        }
    }

    #[test]
    fn a_lender_that_left_still_lends() {
        let [(lender, gone), (borrower, mut answer)] =
            [(); 2].map(|()| Request::new(&pipeline("MGET s")));
        let mut ledger = Ledger::default();
        ledger.enter([lender, borrower]);
        drop(gone);
        ledger.settle(Value::Int(7), &mut Completed::default()).unwrap();
        assert_eq!(answer.try_recv().unwrap(), [Value::Int(7)]);
    }

    #[test]
    fn a_reply_that_nobody_asked_for_is_an_error() {
        let settle = |reply| Ledger::default().settle(reply, &mut Completed::default());
        assert!(settle(Value::Nil).is_err());
        let full = redis::parse_redis_value(b"-ERR max number of clients reached\r\n").unwrap();
        assert!(settle(full).unwrap_err().to_string().contains("too many clients"));
    }
}
