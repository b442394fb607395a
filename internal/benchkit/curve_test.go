package benchkit

import (
	"encoding/json"
	"math"
	"os"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// bench/test_cairnbench.py holds the Python version to the same cases.
func TestThroughputAtARecall(t *testing.T) {
	var cases []struct {
		Name   string
		Points [][2]float64 // recall and throughput
		Recall float64
		QPS    float64 // zero if the recall is out of reach
	}
	must.OK(t, json.Unmarshal(must.Get(os.ReadFile("testdata/qps_at.json")), &cases))
	if len(cases) == 0 {
		t.Fatal("no cases")
	}
	for _, c := range cases {
		var points []Point
		for _, p := range c.Points {
			points = append(points, Point{Recall: p[0], QPS: p[1]})
		}
		got, ok := QPSAt(points, c.Recall)
		near := math.Abs(got-c.QPS) <= 1e-6*c.QPS
		if !near || ok != (c.QPS > 0) {
			t.Errorf("%s: got %v, %v, want %v", c.Name, got, ok, c.QPS)
		}
	}
}
