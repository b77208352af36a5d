//! The `cubulus` command.

// With the feature, the library has said the same.
#[cfg(not(feature = "python"))]
#[global_allocator]
static BUFFERS: cubulus::internals::Buffers = cubulus::internals::Buffers;

fn main() -> std::process::ExitCode {
    cubulus::cli::main(std::env::args_os()).into()
}
