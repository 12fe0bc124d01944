// SPDX-License-Identifier: GPL-2.0

//! Medians and ratios, as a table and as JSON.

use crate::{
    cluster::{Sample, Stack},
    Goal, Work,
};
use serde::Serialize;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
struct Spread {
    median: f64,
    lowest: f64,
    highest: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let (&lowest, &highest, len) = (values.first()?, values.last()?, values.len());
        Some(Self { median: (values[(len - 1) / 2] + values[len / 2]) / 2.0, lowest, highest })
    }

    /// Of the ratios within each pair.
    fn of_ratios(above: &[Sample], below: &[Sample]) -> Option<Self> {
        Self::of(above.iter().zip(below).map(|(above, below)| above.value / below.value))
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.2} ({:.2}-{:.2})", self.median, self.lowest, self.highest))
    }
}

/// The samples of one [`Work`].
pub(crate) struct Row {
    work: &'static Work,
    ours: Vec<Sample>,
    lustre: Vec<Sample>,
}

impl Row {
    pub(crate) fn new(work: &'static Work) -> Self {
        Self { work, ours: Vec::new(), lustre: Vec::new() }
    }

    pub(crate) fn add(&mut self, stack: Stack, sample: Sample) {
        match stack {
            Stack::Ours => self.ours.push(sample),
            Stack::Lustre => self.lustre.push(sample),
        }
    }
}

#[derive(Serialize)]
struct Figure {
    #[serde(flatten)]
    value: Spread,
    cpu_micros: Option<f64>,
}

impl Figure {
    fn of(samples: &[Sample]) -> Option<Self> {
        let cpu = Spread::of(samples.iter().filter_map(|it| it.cpu_micros));
        let value = Spread::of(samples.iter().map(|it| it.value))?;
        Some(Self { value, cpu_micros: cpu.map(|it| it.median) })
    }
}

#[derive(Serialize)]
struct Line {
    name: String,
    unit: &'static str,
    ours: Option<Figure>,
    lustre: Option<Figure>,
    ratio: Option<Spread>,
    goal: Goal,
    is_met: Option<bool>,
}

impl Line {
    fn judged(self) -> Self {
        let ours = self.ours.as_ref().map(|it| it.value.median);
        let ratio = self.ratio.map(|it| it.median);
        let is_met = match self.goal {
            Goal::Control => None,
            Goal::RatioAtLeast(least) => ratio.map(|it| it >= least),
            Goal::RatioAtMost(most) => ratio.map(|it| it <= most),
            Goal::AtLeast(least) => ours.map(|it| it >= least),
            Goal::AtMost(most) => ours.map(|it| it <= most),
        };
        Self { is_met, ..self }
    }

    fn of(Row { work, ours, lustre }: &Row) -> Self {
        let (name, unit, goal) = (work.name.into(), work.unit, work.goal);
        let (ratio, ours, lustre) =
            (Spread::of_ratios(ours, lustre), Figure::of(ours), Figure::of(lustre));
        Self { name, unit, ours, lustre, ratio, goal, is_met: None }.judged()
    }

    fn beside_control(row: &Row, rows: &[Row]) -> Option<Self> {
        let (control, share) = row.work.control?;
        let control = rows.iter().find(|it| it.work.name == control)?;
        let name = format!("{} / {}", row.work.name, control.work.name.rsplit('-').next()?);
        let ratio = Spread::of_ratios(&row.ours, &control.ours);
        let goal = share.map_or(Goal::Control, Goal::RatioAtLeast);
        Some(Self { name, unit: "", ours: None, lustre: None, ratio, goal, is_met: None }.judged())
    }
}

#[derive(Serialize)]
pub(crate) struct Report {
    our_kernel: String,
    lustre_kernel: Option<String>,
    rows: Vec<Line>,
}

impl Report {
    pub(crate) fn new(our_kernel: String, lustre_kernel: Option<String>, rows: Vec<Row>) -> Self {
        let lines = |row| [Some(Line::of(row)), Line::beside_control(row, &rows)];
        Self { our_kernel, lustre_kernel, rows: rows.iter().flat_map(lines).flatten().collect() }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Measured in emulated guests. Ours on Linux {}", self.our_kernel)?;
        self.lustre_kernel.iter().try_for_each(|it| write!(f, ", Lustre on Linux {it}"))?;
        let mut print = |[name, unit, ours, lustre, ratio, goal, our_cpu, their_cpu]: [&str; 8]| {
            write!(f, "\n{name:26}{unit:6}{ours:>8}{lustre:>8}  {ratio:19}{goal:15}")?;
            write!(f, "{our_cpu:>12}{their_cpu:>8}")
        };
        print(["", "", "ours", "Lustre", "ratio (range)", "goal", "CPU µs: ours", "Lustre"])?;
        for Line { name, unit, ours, lustre, ratio, goal, is_met } in &self.rows {
            let number = |it: f64| format!("{it:.*}", if it < 10.0 { 2 } else { 0 });
            let [ours, lustre] = [ours, lustre].map(|figure| {
                let figure = figure.as_ref();
                [figure.map(|it| it.value.median), figure.and_then(|it| it.cpu_micros)]
                    .map(|it| it.map(number).unwrap_or_default())
            });
            let verdict = is_met.map_or("", |is_met| if is_met { "met" } else { "SHORT" });
            let goal = match goal {
                Goal::Control => String::new(),
                Goal::RatioAtLeast(it) | Goal::AtLeast(it) => format!(">= {it} {verdict}"),
                Goal::RatioAtMost(it) | Goal::AtMost(it) => format!("<= {it} {verdict}"),
            };
            let ratio = ratio.map(|it| it.to_string()).unwrap_or_default();
            print([name, unit, &ours[0], &lustre[0], &ratio, &goal, &ours[1], &lustre[1]])?;
        }
        writeln!(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_the_median_of_the_pairs_and_decides_the_verdict() {
        static WORK: Work = Work::new("a", "", Goal::RatioAtLeast(1.5), |_| unreachable!());
        let mut row = Row::new(&WORK);
        // The medians of the two sides would give 2.
        for (ours, lustre) in [(10.0, 10.0), (40.0, 20.0), (50.0, 40.0)] {
            row.add(Stack::Ours, Sample::of(ours));
            row.add(Stack::Lustre, Sample::of(lustre));
        }
        let line = Line::of(&row);
        assert_eq!(line.ratio, Some(Spread { median: 1.25, lowest: 1.0, highest: 2.0 }));
        assert_eq!(line.is_met, Some(false));
        row.lustre.clear();
        assert_eq!(Line::of(&row).is_met, None);
    }
}
