//! `redis-benchmark`'s `GET` on `cachekit serve`, beside `redis-server`.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
};

use cachekit_testbed::Redis;
use redis::{Client, Commands, InfoDict};

use crate::{
    command,
    report::{Table, count, ratio, verdict},
    rounds::medians,
    values::text,
};

const ROUNDS: usize = 9;
const KEYS: u64 = 10_000;
const VALUE_BYTES: usize = 100;
/// In one sample, for each command in a pipeline. The tool's clock ticks in milliseconds.
const REQUESTS: usize = 50_000;

struct Gateway(Child);

impl Drop for Gateway {
    fn drop(&mut self) {
        let _may_have_ended = (self.0.kill(), self.0.wait());
    }
}

pub fn run() {
    let (program, folder) = (command::build(), tempfile::tempdir().expect("a folder can be made"));
    let cachekit = |arguments: &str| {
        let mut command = Command::new(&program);
        command.env_clear().current_dir(&folder).args(arguments.split(' ')).stdout(Stdio::piped());
        command
    };
    let key = cachekit("apikey create bench --role writer").output().expect("it runs").stdout;
    let key = String::from_utf8_lossy(&key).trim().to_owned();
    let mut gateway = Gateway(cachekit("serve --http off --resp 0").spawn().expect("it starts"));
    let line = BufReader::new(gateway.0.stdout.take().expect("it is piped")).lines().next();
    let line = line.and_then(Result::ok).expect("it listens");
    let ours = line.rsplit(':').next().and_then(|it| it.parse().ok()).expect("it names its port");
    let redis = Redis::builder().password(&key).start();

    let table = Table::new(
        "`GET` a second through the gateway",
        ["Pipeline", "`cachekit serve`", "`redis-server`", "Ratio", "Target: ≥ 0.8"],
    );
    for pipeline in [1, 16] {
        let [mut a, mut b] = [ours, redis.port()].map(|port| sampler(port, &key, pipeline));
        let [ours, theirs] = medians(ROUNDS, [&mut a, &mut b]);
        let [a, b] = [ours, theirs].map(|rate| count(rate as usize));
        table.row([&count(pipeline), &a, &b, &ratio(ours / theirs), verdict(ours / theirs >= 0.8)]);
    }
}

/// Stores the keys, and reads each once. By the server's own count, every later read is a hit.
fn sampler(port: u16, password: &str, pipeline: usize) -> impl FnMut() -> f64 {
    let client = Client::open(format!("redis://:{password}@127.0.0.1:{port}"));
    let mut connection = client.and_then(|it| it.get_connection()).expect("it is up");
    let keys: Vec<_> = (0..KEYS).map(|n| format!("key:{n:012}")).collect();
    let pairs: Vec<_> = keys.iter().zip(0..).map(|(key, n)| (key, text(n, VALUE_BYTES))).collect();
    connection.mset::<_, _, ()>(&pairs).expect("it takes them");
    connection.mget::<_, Vec<String>>(&keys).expect("it has them");
    let mut hits = move || {
        let info = redis::cmd("INFO").query::<InfoDict>(&mut connection).expect("it is up");
        info.get::<usize>("keyspace_hits").expect("it counts its hits")
    };
    let requests = REQUESTS * pipeline.min(8);
    let flags =
        format!("-p {port} -a {password} -t get -r {KEYS} -n {requests} -P {pipeline} --csv");
    move || {
        let before = hits();
        let output = Command::new("redis-benchmark")
            .args(flags.split(' '))
            .output()
            .expect("it is installed");
        assert!(hits() - before >= requests, "not every GET was a hit: {output:?}");
        let csv = String::from_utf8_lossy(&output.stdout);
        let rate = csv
            .lines()
            .find_map(|line| line.strip_prefix("\"GET\",\"")?.split('"').next()?.parse().ok());
        rate.expect("it gives a rate")
    }
}
