//! Clients that show exactly what was sent back.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use cachekit_testbed::PATIENCE;
use serde_json::Value;

pub fn connect(address: &str) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: Vec<u8>,
}

impl Answer {
    /// `headers` are whole lines.
    pub fn to(address: &str, request: &str, headers: &[&str], body: &[u8]) -> io::Result<Self> {
        let mut stream = connect(address)?;
        let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
        let (method, path) = request.split_once(' ').unwrap();
        let length = body.len();
        let head = format!(
            "{method} /api/v1{path} HTTP/1.1\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n"
        );
        stream.write_all(&[head.as_bytes(), body].concat())?;
        Self::read(&mut stream)
    }

    pub fn read(stream: &mut TcpStream) -> io::Result<Self> {
        let (mut reader, mut head) = (BufReader::new(stream), String::new());
        while !head.ends_with("\r\n\r\n") {
            if reader.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        head.make_ascii_lowercase();
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |it| it.parse().unwrap())];
        reader.read_exact(&mut body)?;
        Ok(Self { status: head[9..12].parse().unwrap(), head, body })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The body, of a request that must succeed.
    #[track_caller]
    pub fn ok(&self) -> String {
        assert!(self.status < 300, "{} {}", self.status, self.text());
        self.text()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn refused(&self, status: u16, cause: &str) {
        assert!(
            self.status == status && self.text().contains(cause),
            "{} {}",
            self.status,
            self.text()
        );
    }
}

pub struct Resp(pub BufReader<TcpStream>);

impl Resp {
    pub fn to(address: &str) -> Self {
        Self(BufReader::new(connect(address).unwrap()))
    }

    pub fn pack(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let word =
            |word: &[u8]| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat();
        let words: Vec<_> = words.iter().map(|it| word(it.as_ref())).collect();
        [format!("*{}\r\n", words.len()).into_bytes(), words.concat()].concat()
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// `command` has its words between spaces.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(&Self::pack(&command.split(' ').collect::<Vec<_>>()));
        self.reply()
    }

    /// One reply, with a space for each line break and no lengths of strings. Empty once it is closed.
    pub fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let line = line.trim_end_matches(['\r', '\n']);
        match (line.get(..1), line.get(1..).and_then(|it| it.parse::<usize>().ok())) {
            (Some("$"), Some(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).unwrap();
                let bytes = &bytes[..length];
                format!(
                    "${}",
                    str::from_utf8(bytes)
                        .map_or_else(|_| bytes.escape_ascii().to_string(), Into::into)
                )
            }
            (Some(kind @ ("*" | "%")), Some(count)) => (0..count * if kind == "%" { 2 } else { 1 })
                .fold(line.to_owned(), |all, _| all + " " + &self.reply()),
            _ => line.to_owned(),
        }
    }
}
