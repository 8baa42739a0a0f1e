//! A document that all gateways of a cache share, such as their accounts. It is one key of a namespace
//! that no client can reach.
//!
//! It is read from the store itself, and remembered only for [`FRESH`]. A change waits that long before
//! it returns, so it holds everywhere by then, even if no message about it arrives.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cachekit::{
    Ttl,
    inspect::{Content, Edit, Inspector, Untyped},
};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::time::{sleep, timeout};

use super::refusal::{Cause, Result};

pub const NAMESPACE: &str = "cachekit.gateway";

const VERSION: u32 = 1;
const FRESH: Duration = Duration::from_millis(250);
const LONGEST_READ: Duration = Duration::from_secs(5);
/// How long the last reading serves while the store cannot be read.
const GRACE: Duration = Duration::from_secs(5 * 60);

pub trait Document: Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    const KEY: &'static str;
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    document: T,
}

struct Reading<T> {
    document: Arc<T>,
    /// When the read that gave it began.
    at: Instant,
    /// Why later reads have failed. A task keeps trying meanwhile.
    trouble: Option<String>,
}

pub struct Shared<T> {
    home: Untyped,
    reading: RwLock<Reading<T>>,
    turn: tokio::sync::Mutex<()>,
}

impl<T: Document> Shared<T> {
    pub async fn open(inspector: &Inspector) -> Result<Arc<Self>> {
        let home = inspector.namespace(NAMESPACE)?;
        let reading = RwLock::new(read(&home).await?);
        Ok(Arc::new(Self { home, reading, turn: tokio::sync::Mutex::default() }))
    }

    pub async fn get(self: &Arc<Self>) -> Result<Arc<T>> {
        let asked = Instant::now();
        match self.remembered(asked) {
            Some(outcome) => outcome,
            None => Box::pin(self.refresh(asked)).await,
        }
    }

    /// Fails while the store cannot be read.
    pub async fn confirm(self: &Arc<Self>) -> Result {
        self.get().await?;
        self.reading
            .read()
            .trouble
            .as_ref()
            .map_or(Ok(()), |it| Err(Cause::Unavailable.because(it)))
    }

    fn remembered(&self, asked: Instant) -> Option<Result<Arc<T>>> {
        let reading = self.reading.read();
        let age = asked.saturating_duration_since(reading.at);
        match &reading.trouble {
            Some(trouble) if age >= GRACE => Some(Err(Cause::Unavailable.because(trouble))),
            None if age >= FRESH => None,
            _ => Some(Ok(reading.document.clone())),
        }
    }

    async fn refresh(self: &Arc<Self>, asked: Instant) -> Result<Arc<T>> {
        let _turn = self.turn.lock().await;
        loop {
            if let Some(outcome) = self.remembered(asked) {
                return outcome;
            }
            match read(&self.home).await {
                Ok(reading) => *self.reading.write() = reading,
                Err(trouble) => {
                    tracing::warn!("cannot read the {}: {trouble}", T::KEY);
                    self.reading.write().trouble = Some(trouble.message);
                    tokio::spawn(self.clone().recover());
                }
            }
        }
    }

    async fn recover(self: Arc<Self>) {
        loop {
            sleep(FRESH).await;
            if let Ok(reading) = read(&self.home).await {
                *self.reading.write() = reading;
                return tracing::info!("the {} can be read again", T::KEY);
            }
        }
    }

    /// Atomic among all processes, and `change` may run more than once. An `Err` changes nothing.
    pub async fn change<R>(&self, mut change: impl FnMut(&mut T) -> Result<R>) -> Result<R> {
        let decide = |current: Option<Content>| {
            let changed = decode(current).and_then(|mut document| {
                let told = change(&mut document)?;
                Ok((self.home.encode(&Versioned { version: VERSION, document })?, told))
            });
            match changed {
                Ok((content, told)) => (Edit::Set(content, Ttl::Never), Ok(told)),
                Err(refusal) => (Edit::Keep, Err(refusal)),
            }
        };
        let told = self.home.edit(T::KEY, decide).await??;
        sleep(FRESH).await;
        Ok(told)
    }
}

async fn read<T: Document>(home: &Untyped) -> Result<Reading<T>> {
    let at = Instant::now();
    let content = timeout(LONGEST_READ, home.get_original(T::KEY)).await;
    let content =
        content.map_err(|_| Cause::Unavailable.because("the store does not answer"))??;
    Ok(Reading { document: Arc::new(decode(content)?), at, trouble: None })
}

fn decode<T: Document>(content: Option<Content>) -> Result<T> {
    #[derive(Deserialize)]
    struct Version {
        version: u32,
    }
    let Some(content) = content else { return Ok(T::default()) };
    let unfit =
        |why: &str| Cause::Internal.because(format_args!("{} in {NAMESPACE} {why}", T::KEY));
    if content.decode::<Version>().is_ok_and(|it| it.version > VERSION) {
        return Err(unfit("was written by a later release"));
    }
    content.decode::<Versioned<T>>().map(|it| it.document).map_err(|_| unfit("is damaged"))
}
