//! The waiting that the stages do, all of which ends when the run is stopped or fails.

use std::time::Duration;

use crossbeam_channel::{Receiver, SendTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use crate::control::Control;
use crate::error::{Error, Result, catching};

/// Admits a fixed number of things to a stage.
pub(super) struct Gate(Sender<()>, Receiver<()>);

/// One place behind a [`Gate`], freed when dropped.
pub(super) struct Permit(Receiver<()>);

impl Gate {
    pub fn new(places: usize) -> Self {
        let (sender, receiver) = bounded(places);
        Self(sender, receiver)
    }

    pub fn enter(&self, control: &Control) -> Result<Permit> {
        loop {
            control.check()?;
            if !matches!(
                self.0.send_timeout((), Duration::from_millis(50)),
                Err(SendTimeoutError::Timeout(()))
            ) {
                return Ok(Permit(self.1.clone()));
            }
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let _ = self.0.try_recv();
    }
}

/// Keeps a run's first error, and stops the other stages.
pub(super) struct Failure<'a> {
    control: &'a Control,
    first: Mutex<Option<Error>>,
}

impl<'a> Failure<'a> {
    pub fn new(control: &'a Control) -> Self {
        Self { control, first: Mutex::default() }
    }

    pub fn watch(&self, stage: impl FnOnce() -> Result<()>) {
        if let Err(error) = catching(Error::Internal, stage) {
            let mut first = self.first.lock();
            // A stage may notice that its neighbour is gone before the neighbour has said why.
            if matches!(*first, None | Some(Error::Interrupted)) {
                *first = Some(error);
            }
            self.control.abort();
        }
    }

    /// Lets `start` begin stages on threads of their own, and waits for them.
    pub fn stages<'env>(&'env self, start: impl for<'scope> FnOnce(&Stages<'scope, 'env>)) {
        std::thread::scope(|threads| start(&Stages { threads, failure: self }));
    }

    pub fn result(&self) -> Result<()> {
        self.first.lock().take().map_or(Ok(()), Err)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Stages<'scope, 'env> {
    threads: &'scope std::thread::Scope<'scope, 'env>,
    failure: &'env Failure<'env>,
}

impl<'scope> Stages<'scope, '_> {
    pub fn spawn(&self, stage: impl FnOnce() -> Result<()> + Send + 'scope) {
        let failure = self.failure;
        let started =
            std::thread::Builder::new().spawn_scoped(self.threads, move || failure.watch(stage));
        failure.watch(|| {
            started.map(drop).map_err(|error| Error::storage("start", "a thread", error))
        });
    }

    /// Runs a stage on so many threads, which start each other so that the caller need not wait.
    pub fn spawn_many(
        self,
        count: usize,
        stage: impl FnOnce() -> Result<()> + Clone + Send + 'scope,
    ) {
        if count > 0 {
            self.spawn(move || {
                for half in [count / 2, (count - 1) / 2] {
                    self.spawn_many(half, stage.clone());
                }
                stage()
            });
        }
    }
}

/// A value that is still to come, and those that wait for it without blocking a thread.
pub(super) struct Promise<T, W>(Mutex<(Option<T>, Vec<W>)>);

impl<T, W> Default for Promise<T, W> {
    fn default() -> Self {
        Self(Mutex::new((None, Vec::new())))
    }
}

impl<T: Clone, W> Promise<T, W> {
    /// The value if it has come. Otherwise [`Self::keep`] will return `waiter`.
    pub fn get_or_wait(&self, waiter: W) -> Option<T> {
        let (value, waiters) = &mut *self.0.lock();
        waiters.extend(value.is_none().then_some(waiter));
        value.clone()
    }

    pub fn keep(&self, value: T) -> Vec<W> {
        std::mem::replace(&mut *self.0.lock(), (Some(value), Vec::new())).1
    }
}

/// Sends to the next stage, which is gone only if the run has failed.
pub(super) fn pass<T>(to: &Sender<T>, item: T) -> Result<()> {
    to.send(item).map_err(|_| Error::Interrupted)
}
