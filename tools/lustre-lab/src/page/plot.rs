// SPDX-License-Identifier: GPL-2.0

//! An SVG drawing that grows downwards, in bands that share a horizontal axis.

use super::markup::{element, escape};
use std::ops::Range;

const WIDTH: f64 = 960.0;
/// Labels of the bands go left of this, and totals right of it.
const AREA: Range<f64> = 170.0..905.0;
const ROW_HEIGHT: f64 = 20.0;

/// The next of 1, 2, 5, 10, 20 and so on, or of their tenths.
pub(super) fn round_up(value: f64) -> f64 {
    let unit = 10f64.powf(value.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * unit);
    steps.find(|step| *step >= value * 0.999).unwrap_or(10.0 * unit)
}

/// The multiples of `step` within `range`, each with its label.
fn ticks(range: &Range<f64>, step: f64) -> impl Iterator<Item = (f64, String)> {
    let decimals = (-step.log10().floor()).max(0.0) as usize;
    let multiples = (range.start / step).ceil() as u64..=(range.end / step + 1e-6) as u64;
    multiples.map(move |it| it as f64 * step).map(move |it| (it, format!("{it:.decimals$}")))
}

/// A band with a vertical axis from 0.
pub(super) struct Scale {
    top: f64,
    bottom: f64,
    most: f64,
}

impl Scale {
    pub(super) fn y(&self, value: f64) -> f64 {
        self.bottom - (self.bottom - self.top) * value / self.most
    }
}

pub(super) struct Plot {
    domain: Range<f64>,
    /// Where the next band begins.
    pub(super) height: f64,
    body: String,
}

impl Plot {
    pub(super) fn new(domain: Range<f64>) -> Self {
        Self { domain, height: 0.0, body: String::new() }
    }

    pub(super) fn x(&self, value: f64) -> f64 {
        let part = (value - self.domain.start) / (self.domain.end - self.domain.start);
        AREA.start + (AREA.end - AREA.start) * part.clamp(0.0, 1.0)
    }

    /// Adds an element, with a `hint` for the reader who points at it.
    pub(super) fn shape(&mut self, tag: &str, hint: &str) {
        let title = if hint.is_empty() { String::new() } else { element("title", &escape(hint)) };
        self.body += &element(tag, &title);
    }

    pub(super) fn rectangle(&mut self, class: &str, x: Range<f64>, y: Range<f64>, hint: &str) {
        let (width, height) = (x.end - x.start, y.end - y.start);
        let place =
            format!("x={:.1} y={:.1} width={width:.1} height={height:.1}", x.start, y.start);
        self.shape(&format!("rect class='{class}' {place}"), hint);
    }

    pub(super) fn path(&mut self, class: &str, steps: &str) {
        self.shape(&format!("path class='{class}' d='{steps}'"), "");
    }

    fn text(&mut self, class: &str, x: f64, y: f64, text: &str) {
        self.body += &element(&format!("text class='{class}' x={x:.1} y={y:.1}"), &escape(text));
    }

    fn rule(&mut self, y: f64) {
        self.path("grid", &format!("M{} {y:.1}H{}", AREA.start, AREA.end));
    }

    pub(super) fn heading(&mut self, text: &str) {
        self.height += ROW_HEIGHT + 10.0;
        self.text("heading", AREA.start, self.height - 6.0, text);
    }

    /// Adds a labelled row, and returns the heights between which to draw in it.
    pub(super) fn row(&mut self, label: &str, total: &str) -> Range<f64> {
        let top = self.height;
        self.height += ROW_HEIGHT;
        self.text("end", AREA.start - 8.0, self.height - 6.0, label);
        self.text("start", AREA.end + 8.0, self.height - 6.0, total);
        self.rule(self.height);
        top + 4.0..self.height
    }

    /// Adds a band for values up to `most`, with ticks at least `least_step` apart.
    pub(super) fn scale(&mut self, height: f64, most: f64, least_step: f64) -> Scale {
        let most = if most > 0.0 { most } else { 1.0 };
        let step = round_up((most / 4.0).max(least_step));
        // The highest value stays clear of the band's edge.
        let most = most * 1.1;
        let scale = Scale { top: self.height + 4.0, bottom: self.height + height, most };
        for (value, label) in ticks(&(0.0..most), step) {
            self.rule(scale.y(value));
            self.text("end", AREA.start - 8.0, scale.y(value) + 4.0, &label);
        }
        self.height = scale.bottom + 4.0;
        scale
    }

    /// Ends the drawing with its horizontal axis, whose ticks are at least `least_step` apart.
    pub(super) fn finish(mut self, axis: &str, least_step: f64, description: &str) -> String {
        let step = round_up(((self.domain.end - self.domain.start) / 12.0).max(least_step));
        for (value, label) in ticks(&self.domain, step) {
            self.path("tick", &format!("M{:.1} {:.1}v5", self.x(value), self.height));
            self.text("middle", self.x(value), self.height + 18.0, &label);
        }
        self.text("middle", (AREA.start + AREA.end) / 2.0, self.height + 36.0, axis);
        let size = format!("0 0 {WIDTH} {}", self.height + 42.0);
        let tag = format!("svg viewBox='{size}' role=img aria-label='{description}'");
        element("figure", &element(&tag, &self.body))
    }
}
