//! Anonymous namespaces: of networks, of processes and of files.
//!
//! A namespace here has no name and no mount. Only descriptors and threads hold it, so the kernel
//! removes it, with its links and routes, however the process ends.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{panic, thread};

use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use rustix::process::{self, Signal};
use rustix::thread::{CapabilitySet, LinkNameSpaceType, UnshareFlags};

use crate::netlink::Netlink;

/// A network namespace, which lives while a clone of this, or a socket or device in it, is open.
#[derive(Clone, Debug)]
pub struct Netns(Arc<OwnedFd>);

impl Netns {
    /// A new namespace that holds only a loopback device, which is up.
    ///
    /// Without privileges, call [`gain_privileges`] first.
    pub fn new() -> io::Result<Self> {
        on_own_thread(|| {
            unshare(UnshareFlags::NEWNET)?;
            Netlink::open()?.set_up("lo")?;
            Self::current()
        })
    }

    /// The namespace that the calling thread is in.
    pub fn current() -> io::Result<Self> {
        Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?.into())))
    }

    /// Moves the calling thread, and the threads and processes that it starts later, into the
    /// namespace.
    pub fn enter(&self) -> io::Result<()> {
        Ok(rustix::thread::move_into_link_name_space(
            self.as_fd(),
            Some(LinkNameSpaceType::Network),
        )?)
    }

    /// Runs `work` inside the namespace and waits for it. Sockets and devices that it opens stay
    /// in the namespace, whichever thread uses them afterwards.
    pub fn run<T: Send, E: From<io::Error> + Send>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T, E> {
        on_own_thread(|| {
            self.enter()?;
            work()
        })
    }

    /// A handle on the namespace's links, addresses and routes.
    pub fn netlink(&self) -> io::Result<Netlink> {
        self.run(Netlink::open)
    }

    /// Sets one of the namespace's own sysctls, named without `net.`, as in `ipv4.tcp_sack`.
    pub fn set_sysctl(&self, name: &str, value: &str) -> io::Result<()> {
        self.run(|| fs::write(sysctl_path(name), value)).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot set net.{name} to {value}: {error}"))
        })
    }

    /// Reads a sysctl, named as for [`Self::set_sysctl`].
    pub fn sysctl(&self, name: &str) -> io::Result<String> {
        Ok(self.run(|| fs::read_to_string(sysctl_path(name)))?.trim_end().to_owned())
    }

    /// Makes `command` start inside the namespace, and die with the thread that spawns it.
    #[allow(unsafe_code)]
    pub fn confine<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let netns = self.clone();
        let parent = process::getpid();
        let prepare = move || {
            netns.enter()?;
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            // A parent that died before the request would never send the signal. Inside a
            // `PidNamespace`, the parent has no id.
            if process::getppid().is_some_and(|now| now != parent) {
                return Err(io::ErrorKind::NotFound.into());
            }
            Ok(())
        };
        // SAFETY: between fork and exec the closure only makes system calls. It neither allocates
        // nor takes a lock.
        unsafe { command.pre_exec(prepare) }
    }
}

impl AsFd for Netns {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether the process may create and configure namespaces as it is.
pub fn is_privileged() -> io::Result<bool> {
    let needed = CapabilitySet::SYS_ADMIN | CapabilitySet::NET_ADMIN;
    Ok(rustix::thread::capabilities(None)?.effective.contains(needed))
}

/// Makes sure that the process may create and configure namespaces, by moving it into a user
/// namespace of its own if it may not. The kernel allows that only while there is a single thread.
pub fn gain_privileges() -> io::Result<()> {
    if is_privileged()? {
        return Ok(());
    }
    let user = process::geteuid().as_raw();
    let group = process::getegid().as_raw();
    unshare(UnshareFlags::NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

/// Moves an example in the docs into a namespace where it may open a TUN. If there can be none, it
/// says so and returns false, or under CI panics.
pub fn isolate_example() -> bool {
    let isolated = gain_privileges()
        .and_then(|()| Netns::new()?.enter())
        .and_then(|()| File::options().write(true).open("/dev/net/tun"));
    if let Err(error) = &isolated {
        assert!(std::env::var_os("CI").is_none(), "cannot run, and CI is set: {error}");
        eprintln!("SKIPPED: {error}");
    }
    isolated.is_ok()
}

/// An empty folder in memory, mounted nowhere, which vanishes however the process ends.
#[derive(Debug)]
pub struct AnonymousDir(OwnedFd);

impl AnonymousDir {
    /// A new folder. It takes the same privileges as a [`Netns`].
    pub fn new() -> io::Result<Self> {
        on_own_thread(|| {
            // In a user namespace, only a mount namespace of our own lets us make a file system.
            unshare(UnshareFlags::NEWNS)?;
            let tmpfs = mount::fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
            mount::fsconfig_create(&tmpfs)?;
            Ok(Self(mount::fsmount(tmpfs, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?))
        })
    }

    /// Where this process finds the folder.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }
}

/// A PID namespace. Every process in it is killed when this is dropped or our process dies, even
/// one that has detached itself from its parent.
#[derive(Debug)]
pub struct PidNamespace {
    _lifeline: io::PipeWriter,
}

impl PidNamespace {
    /// Puts all the processes that the calling thread starts from now on into a new namespace. The
    /// thread can start no more threads.
    #[allow(unsafe_code)]
    pub fn begin() -> io::Result<Self> {
        let (watched, lifeline) = io::pipe()?;
        unshare(UnshareFlags::NEWPID)?;
        // The first child is the namespace's init, with which the kernel ends all the others. Ours
        // lets orphans be reaped, holds no descriptor but the pipe, and waits for that to close.
        // SAFETY: the child makes only system calls, on its own copies of the descriptors, and
        // exits without returning or running destructors.
        unsafe {
            match libc::fork() {
                -1 => return Err(io::Error::last_os_error()),
                0 => {
                    libc::signal(libc::SIGCHLD, libc::SIG_IGN);
                    libc::close(lifeline.as_raw_fd());
                    libc::dup2(watched.as_raw_fd(), 0);
                    libc::syscall(libc::SYS_close_range, 1, u32::MAX, 0);
                    while libc::read(0, [0u8].as_mut_ptr().cast(), 1) < 0 {}
                    libc::_exit(0);
                }
                _ => {}
            }
        }
        Ok(Self { _lifeline: lifeline })
    }
}

fn sysctl_path(name: &str) -> String {
    format!("/proc/sys/net/{}", name.replace('.', "/"))
}

#[allow(unsafe_code)]
fn unshare(flags: UnshareFlags) -> io::Result<()> {
    assert!(!flags.contains(UnshareFlags::FILES));
    // SAFETY: only unsharing the descriptor table can invalidate another thread's descriptors.
    Ok(unsafe { rustix::thread::unshare_unsafe(flags) }?)
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}
