use super::*;

/// A real sshd listens on loopback, and the test's user reaches it as the host `builder`.
pub struct Sshd {
    /// This is the value for `NIX_SSHOPTS`.
    pub options: String,
    pub process: Process,
}

impl Sshd {
    pub fn start(lab: &Lab) -> Option<Self> {
        let sshd = program("sshd")?;
        let (dir, port) = (lab.mkdir("ssh"), free_port());
        lab.sh("for key in host user; do ssh-keygen -q -t ed25519 -N '' -f ssh/$key; done").ok();
        if rustix::process::geteuid().is_root() && !lab.exists("/run/sshd") {
            // As root, sshd requires this folder, which only the system's service makes.
            Lab::as_root()?.sh("mount -t tmpfs tmpfs /run && mkdir /run/sshd").ok();
        }
        let server = format!(
            "ListenAddress 127.0.0.1:{port}\nHostKey {dir}/host\nPidFile none\nStrictModes no\n\
             AuthorizedKeysFile {dir}/user.pub\nPasswordAuthentication no\nPermitUserRC no\n\
             SetEnv HOME={dir} NIX_CONF_DIR={dir} NIX_USER_CONF_FILES=/dev/null\n"
        );
        let client = format!(
            "HostName 127.0.0.1\nPort {port}\nIdentityFile {dir}/user\nIdentitiesOnly yes\n\
             BatchMode yes\nHostKeyAlias builder\nUserKnownHostsFile {dir}/known\n"
        );
        lab.write("ssh/known", format!("builder {}", lab.read("ssh/host.pub")));
        let config = lab.write("ssh/server.conf", server);
        let process = lab.spawn(&mut lab.command(&format!("{sshd} -D -e -f {config}")));
        wait_for_port(port);
        Some(Self { options: format!("-F {}", lab.write("ssh/client.conf", client)), process })
    }
}
