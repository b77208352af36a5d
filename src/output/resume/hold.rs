//! A run's right to change a store, which ends when another run replaces it or takes it over.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::head::{Head, OWNER, overtaken};
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::format::VERSION;
use crate::store::Store;

/// What a head must say for a run to go on. The run's tasks on other machines carry it too.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ticket {
    settings: Value,
    owner: Value,
    /// Whether the run must be the owner. Otherwise no other may have become it.
    is_alone: bool,
}

impl Ticket {
    fn of(head: &Head, is_alone: bool) -> Self {
        let mut settled = head.settled();
        settled.catalog.set_attr(VERSION, None);
        Self { settings: settled.attrs().clone(), owner: head.attrs()[OWNER].clone(), is_alone }
    }

    fn admits(&self, head: &Head) -> bool {
        let Self { mut settings, owner, .. } = Self::of(head, false);
        if let Some(all) =
            settings.as_object_mut().filter(|_| self.settings.get("source").is_none())
        {
            // A table of format version 1 gets it from the first job that continues it.
            all.shift_remove("source");
        }
        settings == self.settings && (owner == self.owner || (owner.is_null() && !self.is_alone))
    }
}

#[derive(Clone)]
pub(crate) struct Hold {
    /// It refuses changes once the hold has ended.
    pub store: Store,
    /// As the run found or created it.
    pub head: Head,
    unguarded: Store,
    ticket: Arc<Mutex<Ticket>>,
}

impl Hold {
    pub fn new(store: &Store, head: Head, control: &Control) -> Self {
        if head.is_restored {
            let place = store.describe(head.key);
            control.warn(
                WarningKind::Storage,
                format!("{place} was lost or damaged, and is restored"),
            );
        }
        let ticket = Arc::new(Mutex::new(Ticket::of(&head, false)));
        let (unguarded, found, own) = (store.clone(), head.clone(), ticket.clone());
        let guard = move || {
            let holds = found.latest(&unguarded)?.is_some_and(|now| own.lock().admits(&now));
            holds.then_some(()).ok_or_else(|| overtaken(&unguarded))
        };
        Self { store: store.guarded(guard), head, unguarded: store.clone(), ticket }
    }

    /// A store in a folder of this one, which is held as long as this is.
    pub fn folder(&self, name: &'static str) -> Store {
        let outer = self.store.clone();
        self.unguarded.folder(name).guarded(move || outer.ask_guards())
    }

    pub fn ticket(&self) -> Ticket {
        self.ticket.lock().clone()
    }

    /// Makes this the hold of the run that has handed out a task.
    pub fn adopt(&self, ticket: &Ticket) -> Result<()> {
        *self.ticket.lock() = ticket.clone();
        self.store.ask_guards()
    }

    /// Changes the head for good, and returns it as it is then.
    pub fn update(&self, mut change: impl FnMut(&mut Head) -> Result<()>) -> Result<Head> {
        let ticket = self.ticket();
        let latest = self.head.update(&self.unguarded, |head| {
            if ticket.admits(head) { change(head) } else { Err(overtaken(&self.store)) }
        })?;
        self.ticket.lock().settings = Ticket::of(&latest, false).settings;
        self.store.flush().map(|()| latest)
    }

    /// Makes this run the only one that writes, with a `change` to the head. Says whether it did:
    /// it does not if another run has got further since the head was found.
    pub fn take_over(&self, change: impl Fn(&mut Head)) -> Result<bool> {
        let mut owned = self.head.clone().owned();
        change(&mut owned);
        let but_owner = |head: &Head| {
            let mut catalog = head.catalog.clone();
            catalog.set_attr(OWNER, None);
            catalog
        };
        let latest = self.head.update(&self.unguarded, |head| {
            if but_owner(head) == but_owner(&self.head) {
                head.catalog = owned.catalog.clone();
            }
            Ok(())
        })?;
        let has_worked = latest.attrs()[OWNER] == owned.attrs()[OWNER];
        if has_worked {
            *self.ticket.lock() = Ticket::of(&latest, true);
            self.store.sweep();
        }
        self.store.flush().map(|()| has_worked)
    }

    /// Takes the owner's token out of the head, also that of a run that was killed.
    pub fn release(&self) -> Result<()> {
        if self.ticket.lock().owner.is_null() {
            return Ok(());
        }
        self.update(|head| {
            head.catalog.set_attr(OWNER, None);
            Ok(())
        })
        .map(drop)
    }

    /// For a run that was overtaken: a hold to tidy up with, for as long as no run owns the store.
    pub fn if_idle(&self) -> Result<Option<Self>> {
        let idle = self.head.latest(&self.unguarded)?.filter(|head| head.attrs()[OWNER].is_null());
        Ok(idle.map(|head| Self::new(&self.unguarded, head, &Control::default())))
    }

    /// Brings the copy of the head up to the `latest`, after the copies of the objects that go with
    /// it.
    pub fn keep_copies(&self, latest: &Head, keys: &[String]) -> Result<()> {
        let (store, bytes) = (&self.store, latest.to_copy());
        store.update(&latest.copy_of(latest.key), |old| {
            if old == Some(&bytes) {
                return Ok(None);
            }
            store.map(keys, |key| store.update(&latest.copy_of(key), |_| store.get(key)))?;
            // Of two runs that extend a store, the one with less may come last.
            let newest = latest.latest(store)?.ok_or_else(|| overtaken(store))?;
            Ok(Some(newest.to_copy()))
        })
    }
}
