//! The `cubulus` command.

#[global_allocator]
static BUFFERS: cubulus::internals::Buffers = cubulus::internals::Buffers;

fn main() -> std::process::ExitCode {
    cubulus::cli::main(std::env::args_os()).into()
}
