//! A directory on disk: read in the loop while the kernel's caches suffice, else by workers.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use rustix::io::{ReadWriteFlags, preadv2};

use super::medium::Medium;
use super::pool::Pool;
use super::tree::{Found, Tree};
use super::{Completion, Entry, Lookup, Metadata, Root, SafePath, Source, Ticket, listing};
use crate::workers::{self, Workers};

const WORKERS: workers::Settings = workers::Settings {
    name: "files",
    // Enough that a few slow reads leave the rest served, and that an SSD has a queue to work on.
    threads: 8,
    // Bounds what piles up behind a disk that has hung.
    max_jobs: 1 << 16,
    niceness: 0,
};
/// A large listing takes a second of CPU, for which no file should wait.
const LISTERS: workers::Settings =
    workers::Settings { name: "listings", threads: 2, max_jobs: 1 << 12, niceness: 5 };
const DEFAULT_BUDGET: usize = 256 << 20;
/// The last close of a deleted file frees its blocks, which takes long if it is large.
const LARGE_FILE: u64 = 1 << 20;
/// The most files kept open for the rest of a batch.
const MAX_SHARED: usize = 16;

/// The regular files below one or more [`Root`]s, except dotfiles and what links lead out to.
pub struct Directory {
    /// For lookups that name none.
    root: Option<Root>,
    pool: Pool,
    budget: usize,
    workers: Workers<Outcome>,
    listers: Workers<(Ticket, io::Result<Bytes>)>,
    in_batch: bool,
    /// The small files that this batch has opened.
    shared: Vec<Shared>,
}

struct Shared {
    lookup: Lookup,
    file: OpenFile,
    metadata: Metadata,
    /// What the first read of the whole file returned, which may be only its beginning.
    contents: Option<Bytes>,
}

/// A file of a [`Directory`].
#[derive(Clone, Debug)]
pub struct OpenFile {
    file: Arc<File>,
    medium: Medium,
    length: u64,
}

/// What a worker hands back.
enum Outcome {
    Complete(Ticket, Completion<OpenFile>),
    /// The path names a directory, which is left to the listers.
    Unindexed(Ticket, Listing),
    Closed,
}

struct Listing {
    tree: Arc<Tree>,
    directory: PathBuf,
    title: SafePath,
}

impl Directory {
    /// Starts the workers, which call `waker` when a completion is waiting. Each lookup must name
    /// its root.
    pub fn new(waker: Waker) -> io::Result<Self> {
        Ok(Self {
            root: None,
            pool: Pool::default(),
            budget: DEFAULT_BUDGET,
            workers: Workers::spawn(WORKERS, &waker)?,
            listers: Workers::spawn(LISTERS, &waker)?,
            in_batch: false,
            shared: Vec::new(),
        })
    }

    /// The same, with `path` as the root of lookups that name none.
    pub fn open(path: impl AsRef<Path>, waker: Waker) -> io::Result<Self> {
        Self::of(Root::open(path)?, waker)
    }

    /// The same for a root that is open.
    pub fn of(root: Root, waker: Waker) -> io::Result<Self> {
        Ok(Self { root: Some(root), ..Self::new(waker)? })
    }

    /// Sets how many bytes of buffers may be in use with a new listing among them.
    #[must_use]
    pub fn with_budget(self, budget: usize) -> Self {
        Self { budget, ..self }
    }

    fn list(&mut self, ticket: Ticket, listing: Listing) -> io::Result<()> {
        let pool = self.pool.clone();
        let budget = self.budget;
        let render = move || {
            let items = listing.tree.list(&listing.directory)?;
            let page = pool.adopt(listing::render(&listing.title, items).into());
            if pool.lent() <= budget { Ok(page) } else { Err(io::ErrorKind::OutOfMemory.into()) }
        };
        self.listers.submit(move || (ticket, render()))
    }
}

impl OpenFile {
    fn new(file: File, metadata: &Metadata, medium: Medium) -> Self {
        Self { file: Arc::new(file), medium, length: metadata.length }
    }
}

/// A worker's part of [`Source::open`].
fn find(ticket: Ticket, root: &Root, lookup: Lookup) -> Outcome {
    let entry = match root.tree().and_then(|tree| Ok((tree.find(&lookup)?, tree))) {
        Ok((Found::File(file, metadata, medium), _)) => {
            Ok(Entry::File(OpenFile::new(file, &metadata, medium), metadata))
        }
        Ok((Found::Unindexed(directory), tree)) => {
            return Outcome::Unindexed(ticket, Listing { tree, directory, title: lookup.path });
        }
        Ok((Found::Directory, _)) => Ok(Entry::Directory),
        Err(error) => Err(error),
    };
    Outcome::Complete(ticket, Completion::Opened(entry))
}

impl Source for Directory {
    type File = OpenFile;

    fn open(&mut self, ticket: Ticket, lookup: &Lookup) -> Poll<io::Result<Entry<OpenFile>>> {
        if let Some(shared) = self.shared.iter().find(|shared| shared.lookup == *lookup) {
            return Poll::Ready(Ok(Entry::File(shared.file.clone(), shared.metadata)));
        }
        let root = lookup.root.as_ref().or(self.root.as_ref()).ok_or(io::ErrorKind::NotFound);
        let root = root.map_err(io::Error::from)?;
        if let Some(Found::File(file, metadata, medium)) = root.open_cached(lookup).transpose()? {
            let file = OpenFile::new(file, &metadata, medium);
            if self.in_batch && file.length < LARGE_FILE && self.shared.len() < MAX_SHARED {
                let lookup = lookup.clone();
                self.shared.push(Shared { lookup, file: file.clone(), metadata, contents: None });
            }
            return Poll::Ready(Ok(Entry::File(file, metadata)));
        }
        let root = root.clone();
        let lookup = lookup.clone();
        self.workers.submit(move || find(ticket, &root, lookup))?;
        Poll::Pending
    }

    fn read(
        &mut self,
        ticket: Ticket,
        file: &OpenFile,
        offset: u64,
        length: usize,
    ) -> Poll<io::Result<Bytes>> {
        let is_whole = offset == 0 && length as u64 == file.length;
        let is_same = |shared: &&mut Shared| is_whole && Arc::ptr_eq(&shared.file.file, &file.file);
        let shared = self.shared.iter_mut().find(is_same).map(|shared| &mut shared.contents);
        if let Some(Some(contents)) = shared {
            return Poll::Ready(Ok(contents.clone()));
        }
        let mut buffer = self.pool.take(length);
        let flags = match file.medium {
            Medium::Memory => Some(ReadWriteFlags::empty()),
            Medium::LocalDisk => Some(ReadWriteFlags::NOWAIT),
            Medium::Unknown => None,
        };
        // Some kernels return 0 for a page that is not cached, so a worker confirms an early end.
        if let Some(flags) = flags
            && let Ok(filled @ 1..) =
                preadv2(&file.file, &mut [IoSliceMut::new(buffer.as_mut())], offset, flags)
        {
            let bytes = buffer.freeze(filled);
            if let Some(contents) = shared {
                *contents = Some(bytes.clone());
            }
            return Poll::Ready(Ok(bytes));
        }
        let file = file.file.clone();
        self.workers.submit(move || {
            let read = file.read_at(buffer.as_mut(), offset);
            Outcome::Complete(ticket, Completion::Read(read.map(|filled| buffer.freeze(filled))))
        })?;
        Poll::Pending
    }

    fn close(&mut self, file: OpenFile) {
        if file.medium == Medium::Unknown || file.length >= LARGE_FILE {
            // A refused job is dropped, which closes the file here after all.
            let _ = self.workers.submit(move || {
                drop(file);
                Outcome::Closed
            });
        }
    }

    fn begin_batch(&mut self) {
        self.in_batch = true;
    }

    fn end_batch(&mut self) {
        self.in_batch = false;
        self.shared.clear();
    }

    fn next_completion(&mut self) -> Option<(Ticket, Completion<OpenFile>)> {
        while let Some(outcome) = self.workers.next_result() {
            match outcome {
                Outcome::Complete(ticket, completion) => return Some((ticket, completion)),
                Outcome::Unindexed(ticket, listing) => {
                    if let Err(error) = self.list(ticket, listing) {
                        return Some((ticket, Completion::Opened(Err(error))));
                    }
                }
                Outcome::Closed => {}
            }
        }
        let (ticket, page) = self.listers.next_result()?;
        Some((ticket, Completion::Opened(page.map(Entry::Listing))))
    }

    fn memory_in_use(&self) -> usize {
        self.pool.lent()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait(source: &mut Directory) -> Completion<OpenFile> {
        for _ in 0..30_000 {
            if let Some((ticket, completion)) = source.next_completion() {
                assert_eq!(ticket, Ticket(7));
                return completion;
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        panic!("no completion");
    }

    #[test]
    fn a_file_system_that_may_block_is_left_to_the_workers() {
        let mut source = Directory::open("/proc/sys/kernel", Waker::noop().clone()).unwrap();
        assert!(source.open(Ticket(7), &Lookup::of_url("/ostype")).is_pending());
        let Completion::Opened(Ok(Entry::File(file, _))) = wait(&mut source) else { panic!() };
        assert!(source.read(Ticket(7), &file, 3, 100).is_pending());
        let Completion::Read(Ok(bytes)) = wait(&mut source) else { panic!() };
        assert_eq!(bytes, "ux\n");
        assert_eq!(source.memory_in_use(), 1024);
        drop(bytes);
        assert_eq!(source.memory_in_use(), 0);
    }

    #[test]
    fn a_replaced_file_is_seen_as_soon_as_the_batch_ends() {
        let folder = tempfile::tempdir().unwrap();
        let replace = |contents| {
            std::fs::write(folder.path().join("new"), contents).unwrap();
            std::fs::rename(folder.path().join("new"), folder.path().join("a")).unwrap();
        };
        let length = |source: &mut Directory| {
            let opened = match source.open(Ticket(7), &Lookup::of_url("/a")) {
                Poll::Ready(entry) => Completion::Opened(entry),
                Poll::Pending => wait(source),
            };
            let Completion::Opened(Ok(Entry::File(_, metadata))) = opened else { panic!() };
            metadata.length
        };
        let mut source = Directory::open(&folder, Waker::noop().clone()).unwrap();
        replace("1");
        source.begin_batch();
        assert_eq!([length(&mut source), length(&mut source)], [1, 1]);
        source.end_batch();
        for contents in ["22", "333"] {
            replace(contents);
            assert_eq!(length(&mut source), contents.len() as u64);
        }
    }

    #[test]
    fn one_read_of_a_whole_file_serves_its_batch_and_no_other_range() {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        std::fs::write(folder.path().join("a"), "contents").unwrap();
        let mut source = Directory::open(&folder, Waker::noop().clone()).unwrap();
        let read = |source: &mut Directory, offset, length| {
            let opened = source.open(Ticket(7), &Lookup::of_url("/a"));
            let Poll::Ready(Ok(Entry::File(file, _))) = opened else { return None };
            let Poll::Ready(read) = source.read(Ticket(7), &file, offset, length) else {
                return None;
            };
            read.ok()
        };
        source.begin_batch();
        let first = read(&mut source, 0, 8).unwrap();
        assert_eq!(read(&mut source, 0, 8).unwrap().as_ptr(), first.as_ptr());
        assert_eq!(
            [(0, 3), (4, 4)].map(|it| read(&mut source, it.0, it.1).unwrap()),
            ["con", "ents"]
        );
        source.end_batch();
        assert_ne!(read(&mut source, 0, 8).unwrap().as_ptr(), first.as_ptr());
    }

    #[test]
    fn listings_that_take_long_hold_up_no_file() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("a"), "contents").unwrap();
        // Only a worker follows a link.
        std::os::unix::fs::symlink("a", folder.path().join("link")).unwrap();
        let mut source = Directory::open(&folder, Waker::noop().clone()).unwrap();
        let _releases = [(); LISTERS.threads].map(|()| {
            let (release, hang) = std::sync::mpsc::channel();
            source
                .listers
                .submit(move || (Ticket(0), hang.recv().map_err(io::Error::other)))
                .unwrap();
            release
        });
        for _ in 0..2 * WORKERS.threads {
            assert!(source.open(Ticket(0), &Lookup::of_url("/")).is_pending());
        }
        assert!(source.open(Ticket(7), &Lookup::of_url("/link")).is_pending());
        assert!(matches!(wait(&mut source), Completion::Opened(Ok(Entry::File(..)))));
    }

    #[test]
    fn a_listing_is_never_made_in_the_loop() {
        let folder = tempfile::tempdir().unwrap();
        let mut source = Directory::open(&folder, Waker::noop().clone()).unwrap();
        assert!(source.open(Ticket(7), &Lookup::of_url("/")).is_pending());
        assert!(matches!(wait(&mut source), Completion::Opened(Ok(Entry::Listing(_)))));
    }
}
