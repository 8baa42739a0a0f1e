//! A gateway from its start to its end.

use std::{path::PathBuf, sync::Arc, time::Duration};

use cachekit::Ttl;
use clap::{Args, ValueEnum};
use serde_json::json;
use tokio::{task::block_in_place, time::timeout};
use tokio_rustls::TlsAcceptor;

use super::{
    chores::{backups, inbox},
    http::{self, Api},
    limits::Limits,
    net::{Address, Door, tls},
    resp::{self, Cursors},
    service::Gateway,
};
use crate::{
    arguments,
    failure::{Exit, Failure, Result},
    target::{Missing, Opening, Target},
    terminal::Output,
};

/// A client has no body to fall back on, so a slow answer is better than none.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// For stores, files, and connections that are closing.
const SPARE_DESCRIPTORS: u64 = 4096;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Port {
    Http,
    Resp,
}

#[derive(Args)]
#[group(id = "gateway")]
pub struct Settings {
    /// PORT on loopback, HOST:PORT or off
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    http: Address,
    /// The same, for Redis's protocol
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:6380")]
    resp: Address,
    /// Use TLS, with the chain of certificates in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Use TLS on this port alone
    #[arg(long, value_name = "PORT", requires = "tls_cert")]
    tls_only: Option<Port>,
    /// The longest wait for one operation of a shared tier [default: 5s, or the configuration file's]
    #[arg(long, value_name = "TIME", value_parser = arguments::duration)]
    timeout: Option<Duration>,
    /// How long requests get to finish after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = arguments::duration)]
    drain_timeout: Duration,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    inbox: inbox::Settings,
    #[command(flatten)]
    backups: backups::Settings,
    #[cfg(feature = "rabbitmq")]
    #[command(flatten)]
    queue: super::queue::Settings,
}

/// Serves until SIGTERM or SIGINT.
pub async fn run(settings: &Settings, target: &Target, output: Output) -> Result {
    let mut stop = std::pin::pin!(
        stop_signal()
            .map_err(|cause| Failure::new(Exit::File, cause).at("cannot handle signals"))?
    );
    let certificate = settings.tls_cert.as_deref().zip(settings.tls_key.as_deref());
    let tls = certificate.map(|(certificate, key)| tls::acceptor(certificate, key)).transpose()?;
    let (inbox, backups) = (settings.inbox.check()?, settings.backups.check()?);
    #[cfg(feature = "rabbitmq")]
    let queue = settings.queue.check()?;
    let gateway = tokio::select! {
        gateway = open_when_ready(settings, target) => gateway?,
        () = &mut stop => return Ok(()),
    };
    advise(&gateway).await?;

    gateway.work.spawn(gateway.clone().keep_listening());
    let api = Api::new(&gateway);
    listen(settings, tls, &gateway, &api, output)?;
    inbox.map(|inbox| gateway.work.spawn(inbox.run(gateway.clone())));
    backups.map(|backups| gateway.work.spawn(backups.run(gateway.clone())));
    #[cfg(feature = "rabbitmq")]
    queue.map(|queue| gateway.work.spawn(queue.serve(gateway.clone(), api.clone())));

    stop.await;
    tracing::info!("stopping: finishing requests, and then queued writes");
    gateway.stopping.cancel();
    gateway.work.close();
    if timeout(settings.drain_timeout, gateway.work.wait()).await.is_err() {
        tracing::warn!(
            "{} connections or jobs did not finish within --drain-timeout",
            gateway.work.len()
        );
    }
    let drained = gateway.cache.shutdown().await.map_err(|cause| Failure::new(Exit::Cache, cause));
    let inspector = gateway.inspector.clone();
    drop((gateway, api));
    block_in_place(|| inspector.close());
    drained
}

async fn open_when_ready(settings: &Settings, target: &Target) -> Result<Arc<Gateway>> {
    let attempt = async || {
        let opening = Opening::of_gateway(Missing::Create);
        let mut builder = block_in_place(|| target.lasting(opening))?;
        if let Some(timeout) =
            settings.timeout.or((!target.is_configured()).then_some(DEFAULT_TIMEOUT))
        {
            builder = builder.timeout(timeout).min_timeout(timeout);
        }
        // As in Redis, a value lasts unless it is given a TTL.
        let ttl = if target.is_configured() { Ttl::Default } else { Ttl::Never };
        Result::Ok(Gateway::open(block_in_place(|| builder.build())?, settings.limits, ttl).await?)
    };
    let mut reported = String::new();
    loop {
        match attempt().await {
            Err(failure) if failure.may_pass() => {
                if std::mem::replace(&mut reported, failure.to_string()) != reported {
                    tracing::warn!("waiting for the store: {failure}");
                }
                tokio::time::sleep(RETRY).await;
            }
            outcome => return outcome,
        }
    }
}

async fn advise(gateway: &Gateway) -> Result {
    if gateway.guard.accounts.get().await?.is_empty() {
        tracing::warn!("nobody can get in yet: run `cachekit apikey create NAME --role admin`");
    }
    if !gateway.inspector.has_source() {
        tracing::warn!(
            "there is no source of truth, so values and accounts can be evicted or cleared"
        );
    }
    let limits = &gateway.limits;
    let needed = 2 * (u64::from(limits.max_connections) + limits.strangers() as u64);
    if rlimit::increase_nofile_limit(needed + SPARE_DESCRIPTORS)
        .is_ok_and(|allowed| allowed < needed)
    {
        tracing::warn!("the system allows fewer open files than --max-connections needs");
    }
    Ok(())
}

/// Opens both ports, and then prints their URLs.
fn listen(
    settings: &Settings,
    tls: Option<TlsAcceptor>,
    gateway: &Arc<Gateway>,
    api: &Api,
    output: Output,
) -> Result {
    let open = |port, flag, Address(address), scheme: &str| -> Result<_> {
        let Some(address) = address else { return Ok((None, None)) };
        let door = Door::open(
            flag,
            address,
            tls.clone().filter(|_| settings.tls_only.is_none_or(|it| it == port)),
        )?;
        if door.tls.is_none() && !address.ip().is_loopback() {
            tracing::warn!(
                "{flag} {address} has no TLS, so keys and passwords cross the network as plain text"
            );
        }
        let url =
            format!("{scheme}{}://{}", if door.tls.is_some() { "s" } else { "" }, door.address);
        Ok((Some(door), Some(url)))
    };
    let (http_door, http_url) = open(Port::Http, "--http", settings.http, "http")?;
    let (resp_door, resp_url) = open(Port::Resp, "--resp", settings.resp, "redis")?;
    let (api, own, cursors) = (api.clone(), gateway.clone(), Arc::<Cursors>::default());
    let serve_http = move |stream, visitor| http::serve(api.clone(), stream, visitor);
    let serve_resp =
        move |stream, visitor| resp::serve(own.clone(), cursors.clone(), stream, visitor);
    http_door.map(|door| gateway.work.spawn(door.admit(gateway.clone(), serve_http)));
    resp_door.map(|door| gateway.work.spawn(door.admit(gateway.clone(), serve_resp)));
    let urls: Vec<_> = http_url.iter().chain(&resp_url).map(String::as_str).collect();
    let text = if urls.is_empty() { "no port".to_owned() } else { urls.join(" and ") };
    let _nobody_need_read_it = output
        .result(format!("listening on {text}"), json!({ "http": http_url, "resp": resp_url }));
    Ok(())
}

/// It hears of signals from now on, and not only once it is polled.
#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move { _ = futures_lite::future::or(terminate.recv(), interrupt.recv()).await })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
