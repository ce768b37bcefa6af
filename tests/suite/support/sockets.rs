//! Backends and clients on real sockets.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::pod::{CLIENT, DNS_IP, eventually, is_bound, program, shared_folder, signal};

/// The proxy binds every address of its namespace, as in a pod. Linux lets a backend share the
/// port if both ask for that and have one owner, and then prefers the more exact address.
pub fn bind(address: &str, kind: Type) -> Socket {
    let address: SocketAddr = address.parse().unwrap();
    let socket = Socket::new(Domain::for_address(address), kind, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.set_reuse_port(kind == Type::STREAM).unwrap();
    // HAProxy's user. Without real root this fails, and there is only one owner anyway.
    std::os::unix::fs::fchown(&socket, Some(99), None).ok();
    socket.bind(&address.into()).unwrap();
    socket
}

/// A TCP backend. Dropping it closes the port.
pub struct Backend(Arc<Socket>);

impl Drop for Backend {
    fn drop(&mut self) {
        self.0.shutdown(Shutdown::Both).ok();
    }
}

pub fn serve(
    address: &str,
    handle: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static,
) -> Backend {
    let socket = bind(address, Type::STREAM);
    socket.listen(1024).unwrap();
    let (listener, handle) = (TcpListener::from(socket.try_clone().unwrap()), Arc::new(handle));
    thread::spawn(move || {
        for stream in listener.incoming().map_while(Result::ok) {
            let handle = handle.clone();
            thread::spawn(move || handle(stream));
        }
    });
    Backend(Arc::new(socket))
}

pub fn echo(address: &str) -> Backend {
    serve(address, |stream| io::copy(&mut &stream, &mut &stream).map(drop))
}

pub fn udp_echo(address: &str) {
    udp_repeat(address, 1);
}

/// Sends each datagram back so many times.
pub fn udp_repeat(address: &str, times: usize) {
    let socket = UdpSocket::from(bind(address, Type::DGRAM));
    thread::spawn(move || {
        let mut buffer = vec![0; 65536];
        while let Ok((length, from)) = socket.recv_from(&mut buffer) {
            (0..times).for_each(|_| drop(socket.send_to(&buffer[..length], from)));
        }
    });
}

pub fn read_head(reader: &mut impl BufRead) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head)? > 0 {}
    Ok(head)
}

/// An HTTP backend that answers with its name and the request's head, and echoes after an upgrade.
pub fn http(address: &str, name: &'static str) -> Backend {
    serve(address, move |mut stream| {
        let mut reader = BufReader::new(stream.try_clone()?);
        let head = read_head(&mut reader)?;
        if head.to_lowercase().contains("upgrade: websocket") {
            let forwarded = head
                .lines()
                .find(|line| line.starts_with("x-forwarded-for"))
                .unwrap_or("x-forwarded-for: none");
            write!(
                stream,
                "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: \
                 websocket\r\nsec-websocket-accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n{forwarded}\r\n\r\n"
            )?;
            return io::copy(&mut reader, &mut stream).map(drop);
        }
        let body = format!("{name} got {head}");
        write!(
            stream,
            "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
    })
}

/// kube-proxy's health-check port. The answer is a status, and the count of local endpoints.
pub fn node_health(address: &str, answer: Arc<Mutex<(u16, u16)>>) -> Backend {
    serve(address, move |mut stream| {
        read_head(&mut BufReader::new(&stream))?;
        let (status, count) = *answer.lock().unwrap();
        write!(
            stream,
            "HTTP/1.1 {status} X\r\nX-Load-Balancing-Endpoint-Weight: {count}\r\ncontent-length: 0\r\n\r\n"
        )
    })
}

pub fn connect(from: &str, to: &str) -> io::Result<TcpStream> {
    let socket =
        bind(&SocketAddr::new(from.parse::<IpAddr>().unwrap(), 0).to_string(), Type::STREAM);
    socket.connect(&to.parse::<SocketAddr>().unwrap().into())?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    Ok(socket.into())
}

/// Sends bytes, closes its own half, and gives all that comes back.
pub fn exchange(from: &str, to: &str, bytes: &[u8]) -> Vec<u8> {
    let mut answer = Vec::new();
    if let Ok(stream) = connect(from, to) {
        thread::scope(|scope| {
            scope.spawn(|| {
                (&stream).write_all(bytes).and_then(|()| stream.shutdown(Shutdown::Write))
            });
            // A refusal may come as a reset.
            (&stream).read_to_end(&mut answer).ok();
        });
    }
    answer
}

pub fn serves(from: &str, to: &str) -> bool {
    exchange(from, to, b"hello") == b"hello"
}

/// All that the backend says, to a client that says nothing.
pub fn listen_to(to: &str) -> String {
    io::read_to_string(connect(CLIENT, to).unwrap()).unwrap()
}

pub fn round_trip(stream: &mut TcpStream) -> bool {
    let mut answer = [0; 4];
    stream.write_all(b"ping").and_then(|()| stream.read_exact(&mut answer)).is_ok()
        && answer == *b"ping"
}

pub fn udp_exchange(from: &str, to: &str, bytes: &[u8]) -> Option<Vec<u8>> {
    let socket = UdpSocket::bind((from, 0)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    socket.connect(to).unwrap();
    socket.send(bytes).unwrap();
    let mut buffer = vec![0; 65536];
    socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())
}

/// The whole response to one request. `headers` each end in CRLF.
pub fn get(from: &str, to: &str, target: &str, headers: &str) -> String {
    let host = if headers.contains("Host:") { "" } else { "Host: shop.example\r\n" };
    let mut stream = connect(from, to).unwrap();
    stream
        .write_all(
            format!("GET {target} HTTP/1.1\r\n{host}{headers}Connection: close\r\n\r\n").as_bytes(),
        )
        .unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// Cluster DNS, played by dnsmasq.
pub struct Dns {
    process: Child,
    folder: TempDir,
}

impl Dns {
    /// `hosts` is in the form of /etc/hosts. `aliases` are CNAMEs, as `name,target`.
    pub fn start(hosts: &str, aliases: &[&str]) -> Self {
        let folder = shared_folder();
        fs::write(folder.path().join("hosts"), hosts).unwrap();
        let process = Command::new(program("dnsmasq"))
            .args([
                "--no-daemon",
                "--conf-file=/dev/null",
                "--no-resolv",
                "--no-hosts",
                "--bind-interfaces",
                "--local=/#/",
            ])
            .args([
                format!("--listen-address={DNS_IP}"),
                format!("--addn-hosts={}/hosts", folder.path().display()),
            ])
            .args(aliases.iter().map(|alias| format!("--cname={alias}")))
            .arg("--log-queries")
            .stderr(fs::File::create(folder.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        eventually("dnsmasq listens", || is_bound("udp", 53));
        Self { process, folder }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn set_hosts(&self, hosts: &str) {
        fs::write(self.folder.path().join("hosts"), hosts).unwrap();
        signal("HUP", &[self.process.id()]);
    }
}

impl Drop for Dns {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}
