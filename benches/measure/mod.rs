//! Figures against their targets.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::process::ExitCode;

#[derive(Default)]
pub struct Targets {
    missed: usize,
}

impl Targets {
    pub fn at_most(&mut self, what: &str, figure: f64, limit: f64) {
        let verdict = if figure <= limit { "met" } else { "MISSED" };
        self.missed += usize::from(figure > limit);
        println!("{verdict:7}{what}: {figure:.2} (at most {limit})");
    }

    pub fn finish(self) -> ExitCode {
        if self.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
