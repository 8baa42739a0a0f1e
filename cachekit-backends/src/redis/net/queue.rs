//! The requests that wait for their turn to be written.

use std::collections::VecDeque;

use super::request::Request;

/// How many bytes of requests share one write. A larger request goes alone, and is not copied.
const BATCH: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Queue {
    requests: VecDeque<Request>,
    /// Callers that have left since the last sweep.
    departures: usize,
    is_closed: bool,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Says whether `request` is the first. A closed queue drops it, which tells its caller.
    pub fn push(&mut self, request: Request) -> bool {
        if !self.is_closed {
            self.requests.push_back(request);
        }
        self.requests.len() == 1
    }

    /// The oldest requests that are still wanted. Empty only if the queue is.
    pub fn take_batch(&mut self) -> Vec<Request> {
        let (mut batch, mut size) = (Vec::with_capacity(self.requests.len().min(256)), 0);
        while let Some(request) =
            self.requests.pop_front_if(|next| size == 0 || size + next.size() <= BATCH)
        {
            if !request.is_abandoned() {
                size += request.size();
                batch.push(request);
            }
        }
        batch
    }

    /// A caller has left. Behind a socket that takes nothing, requests would otherwise pile up.
    pub fn note_departure(&mut self) {
        self.departures += 1;
        if self.departures * 2 >= self.requests.len() {
            self.departures = 0;
            self.requests.retain(|request| !request.is_abandoned());
        }
    }

    /// Takes no more, and gives those that it has.
    pub fn close(&mut self) -> VecDeque<Request> {
        self.is_closed = true;
        std::mem::take(&mut self.requests)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::request::Answer, *};

    fn push(queue: &mut Queue, size: usize) -> Answer {
        let (request, answer) = Request::new(redis::pipe().cmd("ECHO").arg(vec![0u8; size]));
        queue.push(request);
        answer
    }

    #[test]
    fn abandoned_requests_neither_pile_up_nor_are_sent() {
        let mut queue = Queue::default();
        let wanted: Vec<_> = (0..10).map(|_| push(&mut queue, 1)).collect();
        for _ in 0..1005 {
            drop(push(&mut queue, 1));
            queue.note_departure();
            assert!(queue.requests.len() <= 2 * wanted.len());
        }
        assert_eq!(queue.take_batch().len(), wanted.len());
        assert!(queue.is_empty());
    }

    #[test]
    fn a_large_request_goes_alone() {
        let mut queue = Queue::default();
        let _wanted = [1, 1, BATCH, 1].map(|size| push(&mut queue, size));
        assert_eq!([(); 4].map(|()| queue.take_batch().len()), [2, 1, 1, 0]);
    }
}
