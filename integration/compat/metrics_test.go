//go:build integration

package compat

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const metricsFile = "metrics.txt"

func checkMetrics(t *testing.T, d *deployment, folder string) {
	path := filepath.Join(folder, metricsFile)
	released := facts(readLines(t, path))
	now := d.awaitMetrics(t, func(now facts) bool { return len(unintended(path, released.breaks(now))) == 0 })
	report(t, path, released.breaks(now))
}

// recordMetrics waits for every metric in the release's manual, so that a late one is not left out.
func recordMetrics(t *testing.T, d *deployment, folder string) {
	manual := string(must.Get(os.ReadFile(filepath.Join(subject.root, "docs/operations.md"))))
	documented := regexp.MustCompile("`(cairn_\\w+)`").FindAllStringSubmatch(manual, -1)
	missing := func(now facts) (names []string) {
		for _, name := range documented {
			if !slices.ContainsFunc(now, func(fact string) bool { return strings.Contains(fact, " "+name[1]+":") }) {
				names = append(names, name[1])
			}
		}
		return names
	}
	all := d.awaitMetrics(t, func(now facts) bool { return len(missing(now)) == 0 })
	if names := missing(all); len(names) > 0 {
		t.Fatalf("no worker shows %q", names)
	}
	all.write(t, filepath.Join(folder, metricsFile))
}

// awaitMetrics scrapes the workers until their metrics are complete or patience ends, and returns the last scrape.
func (d *deployment) awaitMetrics(t *testing.T, complete func(facts) bool) (now facts) {
	d.start(t, "builder", "builder", "--collection=shop") // or it could mend the damaged one
	d.addDamagedCollection(t)
	deadline := time.Now().Add(patience)
	must.Eventually(t, "the metrics", func() bool {
		now = nil
		for _, name := range []string{"ingest", "builder", "query"} {
			now.addMetrics(name, must.Get(teststack.Fetch(d.workers[name].http, "/metrics")))
		}
		return complete(now) || time.Now().After(deadline)
	})
	return now
}

// addDamagedCollection gives the query worker a snapshot to refuse, which one metric waits for.
func (d *deployment) addDamagedCollection(t *testing.T) {
	fixture := filepath.Join(subject.root, "internal/collection/testdata/format1")
	must.OK(t, os.CopyFS(filepath.Join(d.store, "data"), os.DirFS(filepath.Join(fixture, "data"))))
	for _, part := range must.Get(filepath.Glob(filepath.Join(d.store, "data/test/*/parts/*.index"))) {
		collectiontest.Damage(t, part)
	}
	// The catalog comes last and whole, since it is what makes the workers look.
	catalog := filepath.Join(t.TempDir(), "test.json")
	writeFile(t, catalog, string(must.Get(os.ReadFile(filepath.Join(fixture, "catalogs/test.json")))))
	must.OK(t, os.Rename(catalog, filepath.Join(d.store, "catalogs/test.json")))
}

var (
	metricType = regexp.MustCompile(`^# TYPE (\w+) (\w+)`)
	labelName  = regexp.MustCompile(`[{,](\w+)="`)
)

// addMetrics reads a page in Prometheus's text format, where a metric's series follow its type.
func (f *facts) addMetrics(worker, page string) {
	var metric string
	for line := range strings.Lines(page) {
		if declared := metricType.FindStringSubmatch(line); declared != nil {
			metric = declared[1]
			if strings.HasPrefix(metric, "cairn_") {
				f.add(worker+" "+metric, "is a %s", declared[2])
			}
		} else if strings.HasPrefix(line, "cairn_") {
			for _, label := range labelName.FindAllStringSubmatch(line, -1) {
				f.add(worker+" "+metric, "has the label %s", label[1])
			}
		}
	}
}
