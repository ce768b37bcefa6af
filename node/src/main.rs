//! The program. All of it is in the library, where the fuzzer can reach its parsers.

fn main() -> std::process::ExitCode {
    svclb_node::main()
}
