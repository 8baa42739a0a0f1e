//! What the server says of itself.

use tokio_postgres::SimpleQueryMessage;

use super::{dialer::Dialer, failure};
use crate::{Error, Server};

const QUESTION: &str = "SELECT current_setting('server_version'),
    (SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid())";

pub(super) async fn survey(dialer: &Dialer) -> Result<Server, Error> {
    let session = dialer.connect().await?;
    let answer = session.client.simple_query(QUESTION).await.map_err(failure::of)?;
    let column = |at: usize| {
        answer.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.try_get(at).ok()?,
            _ => None,
        })
    };
    let address = &dialer.settings.address;
    Ok(Server {
        version: column(0).map(str::to_owned),
        is_local: address.is_local(),
        is_encrypted: Some(column(1) == Some("t")),
        ..Server::new("PostgreSQL", address.to_string())
    })
}
