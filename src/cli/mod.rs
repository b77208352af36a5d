//! The command line. It is public only for the binary, and no part of the library's interface.

mod args;
mod monitor;
mod values;

use std::ffi::OsString;
use std::io::Write;
use std::time::Instant;

use clap::{ArgMatches, CommandFactory, FromArgMatches};
use serde_json::json;

use self::args::{Cli, Command, CubulateArgs, InfoArgs};
use self::monitor::Monitor;
use crate::error::invalid;
use crate::input::grid::Saved;
use crate::jobs::cubulate_into;
use crate::resources::{Threads, Workers};
use crate::store::Access;
use crate::text::{escaped, json_line, show_seconds};
use crate::{
    Control, CubulateOptions, Error, LabelJob, MeasureJob, OutputOptions, PlotJob, Report, Result,
    TrackJob,
};

/// Prints one line to standard error. A closed pipe is no reason to fail.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{}", escaped(line));
}

fn print(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{}", escaped(line));
}

struct Parsed {
    command: Command,
    /// Of the command's own flags.
    matches: ArgMatches,
}

fn parse(words: &[impl Into<OsString> + Clone]) -> Result<Parsed, clap::Error> {
    let matches = Cli::command().try_get_matches_from(words.iter().cloned())?;
    let own = matches.subcommand().map(|(_, own)| own.clone()).unwrap_or_default();
    Ok(Parsed { command: Cli::from_arg_matches(&matches)?.command, matches: own })
}

/// Runs a command line, whose first word is the program's name, and returns its exit status.
pub fn main(words: impl IntoIterator<Item = OsString>) -> u8 {
    let words: Vec<OsString> = words.into_iter().collect();
    let Parsed { command, matches } = match parse(&words) {
        Ok(parsed) => parsed,
        Err(error) if error.use_stderr() => {
            // clap quotes the word that it stumbled over, which may be the name of any file.
            let words: Vec<_> = words.iter().map(|word| escaped(word.display())).collect();
            let message = parse(&words).err().unwrap_or(error).render().to_string();
            without_secrets(message, &words).trim_end().lines().for_each(say);
            return 2;
        }
        Err(help) => return help.print().map_or(0, |()| 0),
    };
    // Every panic is caught and reported as an error, most as damage that a decoder tripped over.
    if std::env::var_os("RUST_BACKTRACE").is_none_or(|wanted| wanted != "full") {
        std::panic::set_hook(Box::new(|_| {}));
    }
    crate::resources::own_the_process();
    let (monitor, wants_json) =
        (Monitor::new(), matches.try_get_one("json").ok().flatten() == Some(&true));
    let control = &monitor.control;
    match monitor.attend(|| run(command, &matches, wants_json, control)) {
        Ok(Outcome { said, printed }) => {
            said.iter().for_each(say);
            printed.iter().for_each(print);
            0
        }
        Err(error) => {
            format!("error: {error}").lines().for_each(say);
            if wants_json {
                let failure = json!({"error": error.to_string(), "warnings": control.warnings()});
                print(json_line(&failure));
            }
            match error {
                Error::Invalid(_) | Error::NotFound(_) | Error::Memory { is_midway: false, .. } => {
                    2
                }
                Error::Interrupted => monitor.signal_status().unwrap_or(1),
                _ => 1,
            }
        }
    }
}

/// The word that clap quotes may be a signed URL or a key.
fn without_secrets(mut message: String, words: &[String]) -> String {
    for word in words {
        let is_private =
            ["secret", "key=", "token=", "string="].iter().any(|hint| word.contains(hint))
                && word.contains('=');
        if is_private || (word.contains("://") && word.contains(['?', '@'])) {
            let value = word.strip_prefix("--").and_then(|flag| flag.split_once('='));
            message = message.replace(value.map_or(&word[..], |flag| flag.1), "***");
        }
    }
    message
}

/// The lines that a command ends with, for standard error and for standard output.
struct Outcome {
    said: Option<String>,
    printed: Vec<String>,
}

fn summary(verb: &str, report: &Report) -> String {
    let Report { steps_done, steps_total, steps_skipped, steps_pending, components, .. } = report;
    let again = match (report.steps_reread, report.steps_redone) {
        (0, 0) => String::new(),
        (reread, redone) => format!("; {reread} read again, {redone} redone"),
    };
    let of_tracks = [
        report.tracks.map(|count| format!("; {count} tracks")),
        report.share_linked.map(|share| format!(", {:.0}% of objects linked", 100.0 * share)),
        report.median_duration.map(|own| format!(", median duration {}", show_seconds(own))),
    ];
    let of_tracks: String = of_tracks.into_iter().flatten().collect();
    format!(
        "{verb} {steps_done} of {steps_total} steps ({steps_skipped} done before, {steps_pending} \
         pending{again}): {components} components in {:.2} s [{}]{of_tracks}",
        report.seconds, report.dimensions
    )
}

fn run(
    command: Command,
    matches: &ArgMatches,
    wants_json: bool,
    control: &Control,
) -> Result<Outcome> {
    let (started, control) = (Instant::now(), control.clone());
    let timed = |what: String| {
        let said = Some(format!("{what} in {:.2} s", started.elapsed().as_secs_f64()));
        Outcome { said, printed: Vec::new() }
    };
    let reported = |verb, report: Report| Outcome {
        said: Some(summary(verb, &report)),
        printed: wants_json.then(|| json_line(&json!(report))).into_iter().collect(),
    };
    Ok(match command {
        Command::Cubulate(args) => timed(cubulate(&args, control)?),
        Command::Label(args) => {
            reported("labelled", LabelJob { control, ..args.job(matches)? }.run()?)
        }
        Command::Measure(args) => {
            reported("measured", MeasureJob { control, ..args.job(matches)? }.run()?)
        }
        Command::Track(args) => reported("tracked", TrackJob { control, ..args.job()? }.run()?),
        Command::Plot(args) => {
            let job = PlotJob { control, ..args.job()? };
            job.run()?;
            timed(match (job.track, &job.steps) {
                (Some(track), _) => format!("drew track {track}"),
                (_, Some(_)) => "drew the animation".to_owned(),
                _ => format!("drew step {}", job.step),
            })
        }
        Command::Info(args) => Outcome { said: None, printed: describe(&args, &control)? },
    })
}

fn describe(args: &InfoArgs, control: &Control) -> Result<Vec<String>> {
    let (storage, control) =
        (values::storage(&args.input_storage)?, control.for_run(None, Threads::ONE));
    let access = Access::new(&storage.unwrap_or_default(), &control);
    let store = access.open(&args.paths[0])?;
    let options = CubulateOptions { control, ..CubulateOptions::default() };
    crate::jobs::info::describe(&access, &args.paths, &options).map_err(|error| match error {
        // It has no --memory to advise.
        Error::Memory { needed, allowed, .. } => invalid!(
            "{store} needs {} MiB of memory to be described, but this process may use {} MiB; run \
             it where there is more",
            needed.div_ceil(1 << 20),
            allowed >> 20
        ),
        other => other,
    })
}

fn cubulate(args: &CubulateArgs, control: Control) -> Result<String> {
    let common = &args.common;
    let output = OutputOptions {
        overwrite: common.overwrite,
        zarr_format: args.zarr_format,
        storage: common.output_storage()?,
        ..OutputOptions::default()
    };
    let options = CubulateOptions {
        start_cell: args.start_cell,
        radius: args.radius,
        nests: args.nest.clone(),
        storage: common.input_storage()?,
        control,
        ..CubulateOptions::default()
    };
    let store = Access::new(&output.storage, &options.control).open(&args.output)?;
    Workers::as_asked(common.threads)?.run(|| {
        let Saved { n_cells, n_charts, .. } = cubulate_into(&args.grid, &options, &store, &output)?;
        let plural = if n_charts == 1 { "" } else { "s" };
        Ok(format!("cubulated {n_cells} cells into {n_charts} chart{plural}"))
    })
}
