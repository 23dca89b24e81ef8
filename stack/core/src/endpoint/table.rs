//! The connections, by handle and by four-tuple.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};

use slab::Slab;

use crate::conn::Connection;
use crate::memory::Held;
use crate::secret::Secret;
use crate::wire::Tuple;
use crate::{ListenerId, StreamId};

pub(super) struct Table {
    entries: Slab<Entry>,
    by_tuple: HashMap<Tuple, u32, Secret>,
    /// Packets come in trains, so the last connection found is often the next one wanted.
    last_found: Option<(Tuple, u32)>,
    generation: u32,
    /// The sum over all entries.
    held: Held,
}

pub(super) struct Entry {
    pub connection: Connection,
    pub owner: Owner,
    generation: u32,
    /// What its buffers held when they were last counted.
    held: Held,
    /// `None` once closed, when the tuple is free for another connection.
    tuple: Option<Tuple>,
    /// It is in the queue of connections that may have something to send.
    pub scheduled: bool,
    /// It is in the queue of events.
    pub announced: bool,
    /// It is counted as being in TIME-WAIT.
    pub lingering: bool,
    /// It is counted as one of a crowd.
    pub backlogged: bool,
}

impl Entry {
    pub(super) fn has_tuple(&self) -> bool {
        self.tuple.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    HalfOpen(ListenerId),
    AcceptQueue,
    Application,
    /// It is removed as soon as it has closed.
    Nobody,
}

impl Table {
    pub(super) fn new(secret: Secret) -> Self {
        let by_tuple = HashMap::with_hasher(secret);
        Self {
            entries: Slab::new(),
            by_tuple,
            last_found: None,
            generation: 0,
            held: Held::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn held(&self) -> Held {
        self.held
    }

    /// Brings [`Self::held`] in line with a connection that has changed.
    pub(super) fn recount(&mut self, index: u32) {
        let entry = &mut self.entries[index as usize];
        if let Connection::Open(session) = &entry.connection {
            let old = std::mem::replace(&mut entry.held, session.held());
            self.held.replace(old, entry.held);
        }
    }

    pub(super) fn insert(&mut self, tuple: Tuple, connection: Connection, owner: Owner) -> u32 {
        self.generation = self.generation.wrapping_add(1);
        let index = self.entries.insert(Entry {
            connection,
            owner,
            generation: self.generation,
            held: Held::default(),
            tuple: Some(tuple),
            scheduled: false,
            announced: false,
            lingering: false,
            backlogged: false,
        }) as u32;
        self.by_tuple.insert(tuple, index);
        index
    }

    pub(super) fn find(&mut self, tuple: &Tuple) -> Option<u32> {
        if self.last_found.is_none_or(|(last, _)| last != *tuple) {
            self.last_found = Some((*tuple, *self.by_tuple.get(tuple)?));
        }
        self.last_found.map(|(_, index)| index)
    }

    pub(super) fn id(&self, index: u32) -> StreamId {
        StreamId { index, generation: self[index].generation }
    }

    pub(super) fn get_mut(&mut self, id: StreamId) -> Option<&mut Entry> {
        self.entries.get_mut(id.index()).filter(|entry| entry.generation == id.generation)
    }

    pub(super) fn owned_by(&self, owner: Owner) -> impl Iterator<Item = u32> {
        let owned = self.entries.iter().filter(move |(_, entry)| entry.owner == owner);
        owned.map(|(index, _)| index as u32)
    }

    pub(super) fn release_tuple(&mut self, index: u32) {
        if let Some(tuple) = self[index].tuple.take() {
            self.by_tuple.remove(&tuple);
            self.last_found = None;
        }
    }

    pub(super) fn remove(&mut self, index: u32) {
        self.release_tuple(index);
        let old = self.entries.remove(index as usize).held;
        self.held.replace(old, Held::default());
    }
}

impl Index<u32> for Table {
    type Output = Entry;

    fn index(&self, index: u32) -> &Entry {
        &self.entries[index as usize]
    }
}

impl IndexMut<u32> for Table {
    fn index_mut(&mut self, index: u32) -> &mut Entry {
        &mut self.entries[index as usize]
    }
}
