//! The `svclb` command.

mod arguments;
mod commands;
mod output;

use std::process::ExitCode;

use clap::Parser;

use self::arguments::Arguments;

fn main() -> ExitCode {
    match commands::run(Arguments::parse()) {
        Ok(commands::Verdict::Fine) => ExitCode::SUCCESS,
        Ok(commands::Verdict::Bad) => ExitCode::from(1),
        Err(error) => {
            output::complain("error", format_args!("{error:#}"));
            ExitCode::from(2)
        }
    }
}
