//! The waiting that the stages do, all of which ends when the run is stopped or fails.

use std::time::Duration;

use crossbeam_channel::{Receiver, SendTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use crate::control::Control;
use crate::error::{Error, Result, catching};

/// Admits a fixed number of things to a stage.
pub(crate) struct Gate(Sender<()>, Receiver<()>);

/// One place behind a [`Gate`], freed when dropped.
pub(crate) struct Permit(Receiver<()>);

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
pub(crate) struct Failure<'a> {
    control: &'a Control,
    first: Mutex<Option<Error>>,
}

impl<'a> Failure<'a> {
    pub fn new(control: &'a Control) -> Self {
        Self { control, first: Mutex::default() }
    }

    pub fn watch(&self, stage: impl FnOnce() -> Result<()>) {
        if let Err(error) = catching(Error::Internal, stage) {
            self.first.lock().get_or_insert(error);
            self.control.abort();
        }
    }

    pub fn into_result(self) -> Result<()> {
        self.first.into_inner().map_or(Ok(()), Err)
    }
}

/// Sends to the next stage, which is gone only if the run has failed.
pub(crate) fn pass<T>(to: &Sender<T>, item: T) -> Result<()> {
    to.send(item).map_err(|_| Error::Interrupted)
}
