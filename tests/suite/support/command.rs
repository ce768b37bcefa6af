//! Runs `svclb`.

use std::io::Write;
use std::process::{Command, Stdio};

use super::{path, svclb};

pub struct Run {
    pub status: i32,
    pub out: String,
    pub err: String,
}

pub fn run(arguments: &str, input: impl AsRef<[u8]>) -> Run {
    let mut command = Command::new(svclb());
    command.args(arguments.split(' ')).current_dir(path("")).env_remove("CLICOLOR_FORCE");
    // Never the cluster of whoever runs the tests.
    command.env("KUBECONFIG", "/dev/null");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A command that does not read its input closes the pipe.
    child.stdin.take().unwrap().write_all(input.as_ref()).ok();
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        !(out.clone() + &err).contains(|it: char| it.is_control() && it != '\n'),
        "{out:?} {err:?}"
    );
    Run { status: output.status.code().unwrap(), out, err }
}
