//! Real requests.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::eventually;

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(address: &str, port: u16, patience: Duration) -> io::Result<Self> {
        let target = SocketAddr::new(address.parse().unwrap(), port);
        let stream = TcpStream::connect_timeout(&target, patience)?;
        stream.set_read_timeout(Some(patience))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Who answers: `direct on node1`.
    pub fn ask(&mut self) -> io::Result<String> {
        self.0.get_mut().write_all(b"GET / HTTP/1.1\r\nHost: test\r\n\r\n")?;
        for line in self.0.by_ref().lines() {
            if let Some(who) = line?.strip_prefix("I am ") {
                return Ok(who.into());
            }
        }
        Err(ErrorKind::UnexpectedEof.into())
    }
}

/// Who answers there, or `refused`, or `silent`.
pub fn ask(address: &str, port: u16) -> String {
    match Connection::open(address, port, Duration::from_millis(700)).and_then(|mut it| it.ask()) {
        Ok(who) => who,
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => "refused".into(),
        Err(_) => "silent".into(),
    }
}

#[track_caller]
pub fn comes_to_answer(address: &str, port: u16, who: &str) {
    eventually(&format!("{who} answers at {address}:{port}"), || ask(address, port) == who);
}
