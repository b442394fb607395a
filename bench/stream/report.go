package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/index"
)

// report is the figures of the generations command.
type report struct {
	rows, changed int
	first         cost
	costs         []cost
	comparisons   []comparison
}

func (r *report) markdown() string {
	if len(r.comparisons) == 0 {
		return r.costTable()
	}
	return r.costTable() + "\n" + r.comparisonTable()
}

func tableHead(columns ...string) string {
	return fmt.Sprintf("| %s |\n|%s\n", strings.Join(columns, " | "), strings.Repeat(" --: |", len(columns)))
}

// fullCPUSeconds is the mean of the first build and the fresh ones.
func (r *report) fullCPUSeconds() float64 {
	sum := r.first.cpuSeconds
	for _, c := range r.comparisons {
		sum += c.freshCPUSeconds
	}
	return sum / float64(1+len(r.comparisons))
}

func (r *report) meanCost() (mean cost) {
	n := float64(len(r.costs))
	for _, c := range r.costs {
		mean.cpuSeconds += c.cpuSeconds / n
		mean.uploaded += c.uploaded / n
		mean.read += c.read / n
		mean.logBytes += c.logBytes / n
		mean.indexBytes += c.indexBytes / n
		mean.otherBytes += c.otherBytes / n
		mean.openSeconds += c.openSeconds / n
	}
	return mean
}

func (r *report) costTable() string {
	const kB, MB = 1e3, 1e6
	full := r.fullCPUSeconds()
	row := func(name string, c cost) string {
		return fmt.Sprintf("| %s | %s | %.2f | %.1f%% | %.2f | %.1f%% | %.2f | %.2f | %.2f | %.1f | %.1f |\n",
			name, c.file, c.cpuSeconds, 100*c.cpuSeconds/full, c.uploaded/MB, 100*c.uploaded/r.first.uploaded, c.read/MB,
			c.logBytes/MB, c.indexBytes/MB, c.otherBytes/kB, 1000*c.openSeconds)
	}
	text := fmt.Sprintf("%d rows, of which each generation replaces %d. A full build takes %.2f s of CPU and uploads %.1f MB.\n\n",
		r.rows, r.changed, full, r.first.uploaded/MB)
	text += tableHead("generation", "file", "builder: CPU s", "of full", "uploaded MB", "of full", "read MB",
		"worker: log MB", "index MB", "other kB", "opening ms")
	text += row("first build", r.first)
	for i, c := range r.costs {
		text += row(strconv.Itoa(i+1), c)
	}
	return text + row(fmt.Sprint("mean of 1 to ", len(r.costs)), r.meanCost())
}

func (r *report) comparisonTable() string {
	atTarget := fmt.Sprint("at recall ", index.DefaultRecall)
	text := "The updated snapshot / a fresh build of the same rows, on one thread, k=10\n\n"
	text += tableHead("generation", "files", "fresh build: CPU s", "recall by default", "queries a second by default", "ratio",
		"beam "+atTarget, "queries a second "+atTarget, "ratio")
	speeds := func(updated, fresh float64) string {
		return fmt.Sprintf("%.0f / %.0f | %.3f", 1/updated, 1/fresh, fresh/updated)
	}
	for _, c := range r.comparisons {
		u, f := c.updated.points, c.fresh.points
		text += fmt.Sprintf("| %d | %d | %.2f | %.4f / %.4f | %s | %d / %d | %s |\n",
			c.generation, c.files, c.freshCPUSeconds, u[byDefault].recall, f[byDefault].recall,
			speeds(u[byDefault].seconds, f[byDefault].seconds), u[enoughBeam].beam, f[enoughBeam].beam,
			speeds(c.updated.secondsAtTarget(), c.fresh.secondsAtTarget()))
	}
	return text
}
