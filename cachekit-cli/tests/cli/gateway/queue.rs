//! Requests through a real RabbitMQ.

use cachekit_testbed::{PATIENCE, Proxy, RabbitMq, Redis, wait_until};
use futures_util::StreamExt;
use lapin::{
    BasicProperties, Channel, Connection, Consumer, DefaultConnectionBuilder,
    options::{BasicConsumeOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable, ShortString},
};
use tokio::runtime::Runtime;

use super::harness::{Served, new_key};
use crate::support::Shell;

const QUEUE: &str = "cachekit.requests";

fn short(text: &str) -> ShortString {
    ShortString::truncated(text)
}

struct Client {
    channel: Channel,
    replies: Consumer,
    _connection: Connection,
    runtime: Runtime,
}

impl Client {
    fn new(url: &str) -> Self {
        let runtime = Runtime::new().unwrap();
        let connect = async {
            let connection =
                DefaultConnectionBuilder::new()?.with_uri_str(url.to_owned()).connect().await?;
            let channel = connection.create_channel().await?;
            let own = QueueDeclareOptions { exclusive: true, ..Default::default() };
            channel.queue_declare(short("replies"), own, FieldTable::default()).await?;
            let options = BasicConsumeOptions { no_ack: true, ..Default::default() };
            let replies = channel
                .basic_consume(short("replies"), short(""), options, FieldTable::default())
                .await?;
            lapin::Result::Ok((channel, replies, connection))
        };
        let (channel, replies, _connection) = runtime.block_on(connect).unwrap();
        Self { channel, replies, _connection, runtime }
    }

    /// `request` is its correlation id too.
    fn send(&self, key: &str, request: &str, body: &str) {
        let (mut headers, (method, path)) =
            (FieldTable::default(), request.split_once(' ').unwrap());
        for (name, value) in
            [("method", method), ("path", &format!("/api/v1{path}")), ("X-API-Key", key)]
        {
            if !value.is_empty() {
                headers.insert(short(name), AMQPValue::LongString(value.into()));
            }
        }
        let properties =
            BasicProperties::default().with_headers(headers).with_reply_to(short("replies"));
        let properties = properties.with_correlation_id(short(request));
        let sent = self.channel.basic_publish(
            short(""),
            short(QUEUE),
            Default::default(),
            body.as_bytes(),
            properties,
        );
        self.runtime.block_on(sent).unwrap();
    }

    /// The status and body of the next reply, which must be to `request`.
    fn reply(&mut self, request: &str) -> String {
        let reply = self
            .runtime
            .block_on(async { tokio::time::timeout(PATIENCE, self.replies.next()).await });
        let reply = reply.unwrap().unwrap().unwrap();
        assert_eq!(reply.properties.correlation_id(), &Some(short(request)));
        let status =
            reply.properties.headers().as_ref().unwrap().inner()["status"].as_long_int().unwrap();
        format!("{status} {}", String::from_utf8_lossy(&reply.data))
    }

    fn ask(&mut self, key: &str, request: &str, body: &str) -> String {
        self.send(key, request, body);
        self.reply(request)
    }

    /// Those that no gateway has been given.
    fn waiting(&self) -> u32 {
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        self.runtime
            .block_on(self.channel.queue_declare(short(QUEUE), passive, FieldTable::default()))
            .unwrap()
            .message_count()
    }
}

#[test]
#[ignore = "needs rabbitmq-server and redis-server"]
fn requests_are_authenticated_answered_in_order_and_paused() {
    let (broker, redis) = (RabbitMq::start(), Redis::start());
    let (shell, proxy) = (Shell::new(&["--redis", &redis.url()]), Proxy::to_port(broker.port()));
    let mut served = Served::on(
        &shell,
        &["--amqp", &broker.url_through(&proxy.address()), "--amqp-high-water", "4"],
    );
    served.wait_for_log("taking requests");
    let (mut client, admin) = (Client::new(&broker.url()), served.key.clone());
    let (reader, revoked) = (new_key(&shell, "reader", "reader"), new_key(&shell, "old", "admin"));
    shell.ok(&["apikey", "revoke", "old"]);

    assert_eq!(client.ask(&admin, "PUT /cache/n/k?ttl=1h", r#"{"a":1}"#), "204 ");
    assert_eq!(client.ask(&reader, "GET /json/n/k?path=a", ""), "200 1");
    for (key, status) in [("", "401"), (&revoked, "401"), (&reader, "403")] {
        assert!(client.ask(key, "DELETE /cache/n/k", "").starts_with(status));
    }
    assert!(client.ask(&admin, " /cache/n/k", "").contains("needs the headers method and path"));

    served.ask("PUT /cache/n/big", &format!("{:?}", "x".repeat(5 << 20))).ok();
    assert!(client.ask(&reader, "GET /cache/n/big", "").starts_with("413"));

    redis.pause();
    (0..20).for_each(|n| {
        client.send(&admin, &format!("PUT /cache/n/k?ttl={}", 1000 + n), &n.to_string())
    });
    wait_until("it has taken its share, and no more", PATIENCE, || client.waiting() == 16);
    redis.resume();
    (0..20).for_each(|n| {
        assert_eq!(client.reply(&format!("PUT /cache/n/k?ttl={}", 1000 + n)), "204 ")
    });
    assert_eq!(served.get("/cache/n/k").ok(), "19");

    // Its last acknowledgement may be lost with the connection, so that reply can come again.
    proxy.set(cachekit_testbed::Fault::Reset);
    served.wait_for_log("trying again");
    proxy.heal();
    client.send(&admin, "PUT /cache/n/later", "1");
    wait_until("it is back", PATIENCE, || served.get("/cache/n/later").status == 200);
    served.signal("TERM");
    assert_eq!(served.exit_code(), Some(0));
    assert!(!served.log().contains("hunter2"));
}
