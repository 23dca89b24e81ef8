//! Runs shell scripts on a kernel that has netem: the host's, or else Debian's under qemu.
//!
//! The guest's clock counts instructions and skips idle time, so what it measures does not depend
//! on the host's speed or load.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use crate::{Netns, Process, namespace, program};

const TIMEOUT: Duration = Duration::from_secs(1200);
const DONE: &str = "JOB_EXIT=0";

const INIT: &str = "#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc && mount -t devtmpfs dev /dev
for module in /modules/*.ko; do insmod $module; done
sh -e /job
echo JOB_EXIT=$?
poweroff -f
";

/// A kernel with netem, and a `headstart` to run on it.
pub struct NetemKernel {
    netns: Netns,
    headstart: PathBuf,
    /// What `.ci/fetch-guest` unpacked, unless the host will do.
    guest: Option<PathBuf>,
}

/// Whether the host's kernel has netem, which is tried in the spare namespace `netns`.
pub fn host_has_netem(netns: &Netns) -> bool {
    let installed = netns.netlink().and_then(|mut netlink| netlink.set_qdisc("lo", "netem", &[]));
    !installed.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

impl NetemKernel {
    /// Finds one for `headstart`, a binary in one of cargo's profile folders, or says why it cannot.
    pub fn find(headstart: impl Into<PathBuf>) -> Result<Self, String> {
        if host_has_netem(&namespace()?) {
            return Ok(Self { netns: namespace()?, headstart: headstart.into(), guest: None });
        }
        Self::guest(headstart)
    }

    /// The guest, even if the host has netem.
    pub fn guest(headstart: impl Into<PathBuf>) -> Result<Self, String> {
        let netns = program("tc").and_then(|_| namespace())?;
        let headstart: PathBuf = headstart.into();
        let mut folders = headstart.ancestors().map(|folder| folder.join("guest"));
        let guest = folders.find(|guest| guest.join("vmlinuz").exists());
        let guest = guest.ok_or("there is no guest kernel; run .ci/fetch-guest")?;
        Ok(Self { netns, headstart, guest: Some(guest) })
    }

    /// Runs `script`, in which `headstart` is a command, and returns all that it printed.
    ///
    /// # Panics
    /// If any of its commands fails.
    pub fn run(&self, script: &str) -> String {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let mut command = match &self.guest {
            Some(guest) => self.boot(guest, folder.path(), script),
            None => self.shell(folder.path(), script),
        }
        .expect("room for the job's files");
        let output = Process::start(&self.netns, &mut command).with_timeout(TIMEOUT).wait();
        let printed =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(printed.contains(DONE), "the job failed:\n{printed}");
        printed
    }

    fn shell(&self, folder: &Path, script: &str) -> io::Result<Command> {
        symlink(&self.headstart, folder.join("headstart"))?;
        let mut command = Command::new("sh");
        command.current_dir(folder).arg("-ec");
        command.arg(format!("PATH=$PWD:$PATH\n{script}\necho {DONE}"));
        Ok(command)
    }

    fn boot(&self, guest: &Path, folder: &Path, script: &str) -> io::Result<Command> {
        let root = folder.join("root");
        let image = folder.join("initramfs");
        self.populate(guest, &root, script)?;
        let mut pack = Command::new("sh");
        pack.args(["-c", "find . | bin/busybox cpio -o -H newc 2>/dev/null"]).current_dir(&root);
        if !pack.stdout(fs::File::create(&image)?).status()?.success() {
            return Err(io::Error::other("cpio failed"));
        }

        let unpacked = |path: &str| guest.join("qemu").join(path);
        let libraries = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(unpacked);
        let mut qemu = Command::new(unpacked("usr/bin/qemu-system-x86_64"));
        qemu.env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
            .env("LD_LIBRARY_PATH", std::env::join_paths(libraries).map_err(io::Error::other)?)
            .args("-accel tcg -icount shift=0,sleep=off -m 1024 -nodefaults -nic none".split(' '))
            .args("-display none -serial stdio -no-reboot".split(' '))
            .args(["-append", "console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off"]);
        for (flag, path) in [
            ("-L", unpacked("usr/share/qemu")),
            ("-L", unpacked("usr/share/seabios")),
            ("-kernel", guest.join("vmlinuz")),
            ("-initrd", image),
        ] {
            qemu.arg(flag).arg(path);
        }
        Ok(qemu)
    }

    fn populate(&self, guest: &Path, root: &Path, script: &str) -> io::Result<()> {
        let copy = |from: &Path, to: &str| {
            let to = root.join(to.trim_start_matches('/'));
            fs::create_dir_all(to.parent().unwrap_or(root))?;
            fs::copy(from, to).map(drop)
        };
        copy(&guest.join("busybox"), "bin/busybox")?;
        let tc = program("tc").map_err(io::Error::other)?;
        copy(&self.headstart, "bin/headstart")?;
        copy(&tc, "bin/tc")?;
        let libraries = Command::new("ldd").args([&self.headstart, &tc]).output()?.stdout;
        for word in String::from_utf8_lossy(&libraries).split_whitespace() {
            if word.starts_with('/') && !word.ends_with(':') {
                copy(Path::new(word), word)?;
            }
        }
        for module in fs::read_dir(guest.join("modules"))? {
            let module = module?;
            copy(&module.path(), &format!("modules/{}", module.file_name().display()))?;
        }
        for folder in ["proc", "dev", "tmp"] {
            fs::create_dir(root.join(folder))?;
        }
        fs::write(root.join("job"), script)?;
        fs::write(root.join("init"), INIT)?;
        fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))
    }
}
