//! Waiting for many futures. `futures_util`'s machinery is large, and is compiled anew for each type
//! of future, so these give it only one.

use cachekit_backends::Error;
use futures_util::future::{self, BoxFuture};

/// The outputs in order, or the first error, at which the other futures are dropped.
pub(crate) fn try_join_all<T: Send, F>(
    futures: impl IntoIterator<Item = F>,
) -> impl Future<Output = Result<Vec<T>, Error>> + Send
where
    F: Future<Output = Result<T, Error>> + Send,
{
    join(futures.into_iter().collect(), |output| output)
}

/// The outputs in order.
pub(crate) fn join_all<F>(
    futures: impl IntoIterator<Item = F>,
) -> impl Future<Output = Vec<F::Output>> + Send
where
    F: Future<Output: Send> + Send,
{
    let joined = join(futures.into_iter().collect(), Ok);
    async { joined.await.expect("every output is taken as `Ok`") }
}

async fn join<T: Send, F: Future + Send>(
    futures: Vec<F>,
    judge: fn(F::Output) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let mut slots = Vec::new();
    slots.resize_with(futures.len(), || None);
    let mut erased: Vec<BoxFuture<'_, Result<(), Error>>> = Vec::with_capacity(slots.len());
    let mut free = slots.iter_mut();
    for future in futures {
        let slot = free.next().expect("each future has a slot");
        erased.push(Box::pin(async move {
            *slot = Some(judge(future.await)?);
            Ok(())
        }));
    }
    future::try_join_all(erased).await?;
    let mut outputs = Vec::with_capacity(slots.len());
    for slot in &mut slots {
        outputs.push(slot.take().expect("every future has finished"));
    }
    Ok(outputs)
}

#[cfg(test)]
mod tests {
    use cachekit_backends::ErrorKind;
    use futures_util::FutureExt;

    use super::*;
    use crate::executor::block_on;

    #[test]
    fn outputs_keep_their_order_whichever_ends_first() {
        for len in [0, 3, 100] {
            let (senders, receivers): (Vec<_>, Vec<_>) =
                (0..len).map(|_| tokio::sync::oneshot::channel()).unzip();
            let mut joined = Box::pin(join_all(receivers));
            for (n, sender) in senders.into_iter().enumerate().rev() {
                assert!(joined.as_mut().now_or_never().is_none());
                sender.send(n).unwrap();
            }
            assert!(block_on(joined).into_iter().flatten().eq(0..len));
        }
    }

    #[test]
    fn an_error_does_not_wait_for_the_others() {
        let failed = async { Err::<(), _>(Error::new(ErrorKind::Timeout, "late")) };
        let joined = try_join_all([future::pending().boxed(), failed.boxed()]);
        assert_eq!(joined.now_or_never().unwrap().unwrap_err().kind(), ErrorKind::Timeout);
    }
}
