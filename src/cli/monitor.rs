//! Attends to the user while a job runs: progress, warnings and signals.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};

use super::say;
use crate::{Control, Error, Result};

/// How long a job may take to stop. Every output survives a kill, so waiting longer gains nothing.
const GRACE: Duration = Duration::from_secs(2);
const LOG_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Monitor {
    pub control: Control,
    signal: Arc<AtomicUsize>,
}

impl Monitor {
    pub fn new() -> Self {
        let (control, signal) = (Control::default(), Arc::default());
        // Without a handler a signal ends the process, which is safe too.
        for number in [SIGINT, SIGTERM] {
            let _ = signal_hook::flag::register_usize(number, Arc::clone(&signal), number as usize);
            let _ = signal_hook::flag::register(number, control.stop_flag());
        }
        // Makes a file size limit an error that names the file.
        let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
        Self { control, signal }
    }

    /// The shell's exit status for the signal that arrived, if one did.
    pub fn signal_status(&self) -> Option<u8> {
        Some(self.signal.load(Relaxed))
            .filter(|&number| number > 0)
            .map(|number| 128 + number as u8)
    }

    pub fn attend<T: Send>(&self, job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let started = Instant::now();
        let (mut bar, mut logged, mut warned, mut stopping) =
            (None::<ProgressBar>, started, 0, None);
        let mut show_warnings = |bar: &Option<ProgressBar>| {
            for warning in self.control.warnings().iter().skip(warned) {
                let line = || say(format_args!("warning: {warning}"));
                bar.as_ref().map_or_else(line, |bar| bar.suspend(line));
                warned += 1;
            }
        };
        let result = crate::control::supervise(job, || {
            show_warnings(&bar);
            if let Some(status) = self.signal_status()
                && stopping.get_or_insert_with(Instant::now).elapsed() > GRACE
            {
                say(format_args!("error: {}", Error::Interrupted));
                std::process::exit(status.into());
            }
            let Some(share) = self.control.progress() else { return };
            if std::io::stderr().is_terminal() {
                bar.get_or_insert_with(progress_bar).set_position((share * 1000.0) as u64);
            } else if logged.elapsed() > LOG_INTERVAL.max(started.elapsed() / 10) {
                say(format_args!(
                    "{:.0}% done after {} s",
                    100.0 * share,
                    started.elapsed().as_secs()
                ));
                logged = Instant::now();
            }
        });
        bar.iter().for_each(ProgressBar::finish_and_clear);
        show_warnings(&None);
        result
    }
}

fn progress_bar() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{wide_bar} {percent:>3}%  {elapsed} so far, {eta} left");
    ProgressBar::new(1000).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
