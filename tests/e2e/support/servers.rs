use std::fmt;
use std::process::Command;

use super::*;

/// A real nginx listens on loopback. It is displayed as its URL.
pub struct Nginx {
    pub port: u16,
    /// If the server speaks TLS, this file holds the certificate of its authority.
    pub ca_file: Option<String>,
    pub process: Process,
    dir: String,
    lab: Lab,
}

impl Nginx {
    pub fn serving(lab: &Lab, root: &str) -> Option<Self> {
        Self::start(lab, &format!("root {root};"), false)
    }

    /// Starts nginx. With `tls` it offers HTTP/2 as well.
    pub fn start(lab: &Lab, directives: &str, tls: bool) -> Option<Self> {
        let (nginx, dir, port) = (program("nginx")?, lab.mkdir(&lab.fresh("nginx")), free_port());
        let mut listen = format!("listen 127.0.0.1:{port}");
        if tls {
            let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
            lab.sh(&format!(
                "cd {dir}; {new} -subj /CN=authority -keyout ca.key -out ca.pem
                 {new} -subj /CN=server -keyout key -out cert -CA ca.pem -CAkey ca.key \
                   -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
            ))
            .ok();
            listen +=
                &format!(" ssl http2; ssl_certificate {dir}/cert; ssl_certificate_key {dir}/key");
        }
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {dir};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid {dir}/pid; events {{}}
             http {{ {scratch}
               log_format short '$connection $server_protocol $status $body_bytes_sent $uri';
               access_log {dir}/log short; server {{ {listen}; {directives} }} }}"
        );
        let config = lab.write(&format!("{dir}/conf"), config);
        let process = lab.spawn(&mut lab.command(&format!("{nginx} -e stderr -c {config}")));
        wait_for_port(port);
        let ca_file = tls.then(|| format!("{dir}/ca.pem"));
        Some(Self { port, ca_file, process, dir, lab: lab.clone() })
    }

    /// Returns the connection, protocol, status, body length and path of each request so far.
    pub fn requests(&self) -> Vec<[String; 5]> {
        let fields =
            |line: &str| Vec::from_iter(line.split(' ').map(str::to_owned)).try_into().ok();
        self.lab.read(&format!("{}/log", self.dir)).lines().filter_map(fields).collect()
    }
}

impl fmt::Display for Nginx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http{}://127.0.0.1:{}", if self.ca_file.is_some() { "s" } else { "" }, self.port)
    }
}

/// A real S3 server checks signatures and has one empty bucket. It is displayed as its store URL.
pub struct S3 {
    pub endpoint: String,
    /// The server keeps the objects as files in this folder.
    pub bucket: BinaryCache,
    _process: Process,
}

impl S3 {
    pub const KEY_ID: &str = "test-key-id";
    pub const SECRET: &str = "test-secret-access-key";

    pub fn start(lab: &Lab) -> Option<Self> {
        let (server, root, port) = (installed("tools/bin/s3s-fs")?, lab.fresh("s3"), free_port());
        let bucket = BinaryCache::at(lab, &lab.mkdir(&format!("{root}/bucket")));
        let keys = format!("--access-key {} --secret-key {}", Self::KEY_ID, Self::SECRET);
        let line = format!("{server} --host 127.0.0.1 --port {port} {keys} {root}");
        let process = lab.spawn(&mut lab.command(&line));
        wait_for_port(port);
        Some(Self { endpoint: format!("http://127.0.0.1:{port}"), bucket, _process: process })
    }

    pub fn log_in(command: &mut Command) {
        command.env("AWS_ACCESS_KEY_ID", Self::KEY_ID).env("AWS_SECRET_ACCESS_KEY", Self::SECRET);
    }

    #[track_caller]
    pub fn run(&self, lab: &Lab, line: &str) -> Outcome {
        let mut command = lab.command(line);
        Self::log_in(&mut command);
        lab.finish(&mut command)
    }
}

impl fmt::Display for S3 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://bucket?endpoint={}", self.endpoint)
    }
}
