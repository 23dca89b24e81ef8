//! nginx as a peer, on the kernel's TCP.

use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use crate::{Authority, Netns, Process, program};

/// Serves `folder` on port 80, as one process with sendfile. `directives` go into the `server` block.
/// Fails if nginx is not installed.
pub fn nginx(netns: &Netns, folder: &Path, directives: &str) -> Result<Process, String> {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temporary;"))
        .concat();
    let configuration = format!(
        "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4096; }}
         http {{ access_log off; sendfile on; tcp_nopush on; {temporary}
                 server {{ {directives} listen 80; root .; }} }}"
    );
    fs::write(folder.join("nginx.conf"), configuration).expect("our own folder");
    let arguments = ["-p", &folder.to_string_lossy(), "-c", "nginx.conf", "-e", "stderr"];
    let nginx = Process::spawn(netns, program("nginx")?, arguments);
    let has_started = (0..6000).any(|_| {
        thread::sleep(Duration::from_millis(10));
        netns.run(|| TcpStream::connect("127.0.0.1:80")).is_ok()
    });
    assert!(has_started, "nginx did not start: {}", nginx.printed());
    Ok(nginx)
}

/// As [`nginx`] in the folder of `authority`, and on port 443 too, with the certificate that it
/// issued as `site`.
pub fn nginx_with_tls(
    netns: &Netns,
    authority: &Authority,
    directives: &str,
) -> Result<Process, String> {
    let tls = "listen 443 ssl; ssl_protocols TLSv1.3; \
               ssl_certificate site.pem; ssl_certificate_key site.key;";
    nginx(netns, &authority.path(""), &format!("{tls} {directives}"))
}
