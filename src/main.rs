//! The `cubulus` command.

fn main() -> std::process::ExitCode {
    cubulus::cli::main(std::env::args_os()).into()
}
