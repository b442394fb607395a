package op

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/number"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
)

func searchFor(batch bool, vectors ...vector) *search {
	r := &search{nearestArgs: nearestArgs{K: index.DefaultK}, batch: batch}
	for _, v := range vectors {
		r.queries = append(r.queries, query{vector: v})
	}
	return r
}

var goodRequests = []struct {
	op    Handler
	body  string
	want  answerer
	terms Terms
}{
	{op: searchRead, body: `{"vector":[1,-2.5,3e2]}`, want: searchFor(false, vector{1, -2.5, 300})},
	{op: searchRead, body: " {\n\"vector\" :\t[ 1 ,\r\n  2 ] } ", want: searchFor(false, vector{1, 2})},
	{
		op: searchRead, body: `{"vectors":["AACAPw==","AACAPw","AACA\/w==","AACAPw==\n",[2]]}`,
		want: searchFor(true, vector{1}, vector{1}, vector{float32(math.Inf(-1))}, vector{1}, vector{2}),
	},
	{op: searchRead, body: `{"vectors":[],"vector":null,"k":null,"filter":null}`, want: searchFor(true)},
	{
		searchRead, `{"\u006b":1e2,"vectors":[],"recall":1,"beam":64.0,"exact":true,"max_distance":-0.5,"fields":["a","é\""],
		"after":{"0":9007199254740993,"7":0},"timeout_ms":250,"snapshot":3,"allow_partial":true,"filter":{"a":1}}`,
		&search{batch: true, nearestArgs: nearestArgs{K: 100, Recall: 1, Beam: 64, Exact: true, MaxDistance: new(-0.5), Fields: []string{"a", `é"`}}},
		Terms{
			Want:    replica.Want{After: protocol.Offsets{0: 9007199254740993, 7: 0}, Wait: 250 * time.Millisecond, Snapshot: 3},
			Timeout: 250 * time.Millisecond, AllowPartial: true, Filter: []byte(`{"a":1}`),
		},
	},
	{op: getRead, body: `{"ids":[7,"07",-3,-0,18446744073709551615,"a\\"]}`, want: &get{IDs: []string{"7", "07", "-3", "0", "18446744073709551615", `a\`}}},
	{getRead, `{"id":7,"timeout_ms":1e30}`, &get{IDs: []string{"7"}}, Terms{Want: replica.Want{Wait: protocol.MaxTimeout}, Timeout: protocol.MaxTimeout}},
	{op: statusRead, body: ``, want: status{}},
	{op: statusRead, body: `{}`, want: status{}},
}

var everyField = cmp.Exporter(func(reflect.Type) bool { return true })

func TestParse(t *testing.T) {
	var got Call // shared, since nothing of one request may show in the next
	for _, c := range goodRequests {
		got.Reset()
		if err := got.Parse(c.op, []byte(c.body)); err != nil {
			t.Errorf("%s: %v", c.body, err)
		}
		if c.terms.Timeout == 0 {
			c.terms.Wait = protocol.DefaultWait
		}
		if diff := cmp.Diff([]any{c.want, c.terms}, []any{got.read, got.Terms}, everyField, cmpopts.EquateEmpty()); diff != "" {
			t.Errorf("%s:\n%s", c.body, diff)
		}
	}
}

// An empty list of fields or of groups means none, and a nil one all.
func TestARoundArrivesAsItWasSent(t *testing.T) {
	terms := Terms{Want: replica.Want{Incarnations: "a", After: protocol.Offsets{1: 2}, Snapshot: 3, Wait: 4}, Timeout: 5, Filter: []byte("{}")}
	for _, args := range []nearestArgs{{}, {
		Vectors: []vector{{1, -0.1}, {}}, Groups: [][]index.Group{{"\xff"}, {}}, Like: []string{"a"}, K: 1, Beam: 2, GroupSize: 3, Recall: 0.9,
		Exact: true, MaxDistance: new(0.0), Fields: []string{}, GroupBy: "g", PageAfter: &index.Hit{ID: "b", Distance: 0.1},
	}} {
		var got Call
		must.OK(t, got.Parse(nearest.handler(), must.Get(encoding.Marshal(roundRequest[nearestArgs]{Terms: terms, Args: &args}))))
		if diff := cmp.Diff([]any{terms, args}, []any{got.Terms, got.read.(*round[nearestArgs, [][]row]).args}, everyField); diff != "" {
			t.Error(diff)
		}
	}
	must.Be(t, new(Call).Parse(nearest.handler(), []byte(`{"vector":[1]}`)), protocol.BadRequest, "for query workers")
}

// parse reads a request and its filter, and returns it as a search, which is empty if it is another read.
func parse(h Handler, body []byte) (*Call, *search, *protocol.Error) {
	c := new(Call)
	err := c.Parse(h, body)
	if err == nil {
		_, err = (&local{call: c}).filter()
	}
	refusal, _ := errors.AsType[*protocol.Error](err)
	if r, ok := c.read.(*search); ok {
		return c, r, refusal
	}
	return c, new(search), refusal
}

var badRequests = []struct {
	op         Handler
	body, want string
}{
	{searchRead, ``, "JSON object"},
	{searchRead, `[1,2]`, "JSON object"},
	{searchRead, `{}`, "either vector or vectors"},
	{searchRead, `{"vector":[1],"vectors":[[1]]}`, "either vector or vectors"},
	{searchRead, `{"vector":[1],"top_k":3}`, `unknown key "top_k"`},
	{searchRead, `{"vector":[1],"K":3}`, `unknown key "K"`},
	{searchRead, `{"vector":[1],"k":1,"k":2}`, "twice"},
	{searchRead, `{"vector":[1],"k":0}`, "at least 1"},
	{searchRead, `{"vector":[1],"k":1.5}`, "k must be an integer"},
	{searchRead, `{"vector":[1],"k":"3"}`, "k must be an integer"},
	{searchRead, `{"vector":[1],"recall":0}`, "above 0"},
	{searchRead, `{"vector":[1],"recall":95}`, "at most 1"},
	{searchRead, `{"vector":[1],"exact":1}`, "true or false"},
	{searchRead, `{"vector":[1],"max_distance":1e999}`, "finite"},
	{searchRead, `{"vector":[1],"fields":"a"}`, "array"},
	{searchRead, `{"vector":[1],"after":{"x":1}}`, "partitions to offsets"},
	{searchRead, `{"vector":[1],"after":{"0":-1}}`, "at least 0"},
	{searchRead, `{"vector":[1],"filter":{"a":{"$near":1}}}`, "$near"},
	{searchRead, `{"vectors":[1,2]}`, "use vector"},
	{searchRead, `{"vector":[1,]}`, "malformed"},
	{searchRead, `{"vector":[01]}`, "malformed"},
	{searchRead, `{"vector":[1 2]}`, "malformed"},
	{searchRead, `{"vector":[1],}`, "malformed"},
	{searchRead, `{"vector":[1]`, "malformed"},
	{searchRead, `{"vector":"AAAA`, "malformed"},
	{searchRead, `{"vector":[1]}{}`, "nothing after"},
	{getRead, `{"ids":[1.5]}`, "string or an integer"},
	{getRead, "{\"ids\":[\"\xff\"]}", "UTF-8"},
	{getRead, `{"ids":[1],"k":3}`, "unknown key"},
	{statusRead, `{"snapshot":1}`, "unknown key"},
}

func TestParseRefuses(t *testing.T) {
	for _, c := range badRequests {
		_, _, err := parse(c.op, []byte(c.body))
		if err == nil || err.Code != protocol.BadRequest || !strings.Contains(err.Message, c.want) {
			t.Errorf("%s: got %+v, want a bad request about %q", c.body, err, c.want)
		}
	}
}

func TestABadVectorSpoilsOnlyItself(t *testing.T) {
	for _, bad := range []string{
		`null`, `{"a":[1,"]"]}`, `[1,null,2]`, `[1,"2"]`, `[[1]]`, `[NaN]`, `[1,-Infinity]`, `"!!!!"`, `"AAA="`,
		"[" + repeat("1", index.MaxDim+1) + "]",
		`"` + base64.StdEncoding.EncodeToString(make([]byte, 4*index.MaxDim+4)) + `"`,
	} {
		_, r, err := parse(searchRead, []byte(`{"vectors":[[1,2],`+bad+`,[3,4]]}`))
		if err != nil {
			t.Fatalf("%.40s: %v", bad, err)
		}
		if len(r.queries) != 3 || r.queries[1].err == nil ||
			!slices.Equal(r.queries[0].vector, vector{1, 2}) || !slices.Equal(r.queries[2].vector, vector{3, 4}) {
			t.Errorf("%.40s: got %.200s", bad, fmt.Sprint(r.queries))
		}
	}
}

func repeat(element string, n int) string { return strings.Repeat(element+",", n-1) + element }

// parseCost returns the bytes that parsing allocates, and the first failure in the request.
func parseCost(op Handler, body []byte) (uint64, *protocol.Error) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, r, err := parse(op, body)
	runtime.ReadMemStats(&after)
	if err == nil && len(r.queries) > 0 {
		err = r.queries[0].err
	}
	return after.TotalAlloc - before.TotalAlloc, err
}

func TestLimits(t *testing.T) {
	for _, c := range []struct {
		op    Handler
		limit int
		body  func(n int) string
	}{
		{searchRead, index.MaxDim, func(n int) string { return `{"vector":[` + repeat("1", n) + `]}` }},
		{searchRead, index.MaxDim, func(n int) string {
			return `{"vector":"` + base64.StdEncoding.EncodeToString(make([]byte, 4*n)) + `"}`
		}},
		{searchRead, index.MaxK, func(n int) string { return fmt.Sprintf(`{"vector":[1],"k":%d}`, n) }},
		{searchRead, protocol.MaxBeam, func(n int) string { return fmt.Sprintf(`{"vector":[1],"beam":%d}`, n) }},
		{searchRead, protocol.MaxQueries, func(n int) string { return `{"vectors":[` + repeat("[1]", n) + `]}` }},
		{searchRead, protocol.MaxFields, func(n int) string { return `{"vector":[1],"fields":[` + repeat(`"a"`, n) + `]}` }},
		{searchRead, protocol.MaxPartitions, func(n int) string { return `{"vector":[1],"after":{` + repeat(`"0":1`, n) + `}}` }},
		{searchRead, 16, func(n int) string {
			return `{"vector":[1],"filter":` + strings.Repeat(`{"$not":`, n) + `{"a":1}` + strings.Repeat("}", n+1)
		}},
		{getRead, protocol.MaxQueries, func(n int) string { return `{"ids":[` + repeat("1", n) + `]}` }},
		{getRead, index.MaxIDBytes, func(n int) string { return `{"id":"` + strings.Repeat("x", n) + `"}` }},
	} {
		if _, err := parseCost(c.op, []byte(c.body(c.limit))); err != nil {
			t.Errorf("%.40s at its limit: %v", c.body(1), err)
		}
		for _, n := range []int{c.limit + 1, c.limit + 200_000} {
			cost, err := parseCost(c.op, []byte(c.body(n)))
			if err == nil || err.Code != protocol.LimitExceeded || !strings.Contains(err.Message, "the limit is "+strconv.Itoa(c.limit)) {
				t.Errorf("%.40s at %d: got %+v", c.body(1), n, err)
			}
			if cost > 1<<20 {
				t.Errorf("%.40s at %d: refusing took %d bytes", c.body(1), n, cost)
			}
		}
	}
}

func TestScanFloat32RoundsAsStrconvDoes(t *testing.T) {
	texts := []string{
		"0", "-0", "-0.0", "1e39", "1e-46", "1e-45", "16777217", "16777217.0000000001", "1E+2", "1e00000000000000000001",
		"1e99999999999999999999", "18446744073709551616", "0.18446744073709551616", "9223372036854775807.5", "7.038531e-26",
	}
	rng := rand.New(rand.NewPCG(1, 1))
	for range 20000 {
		x := float32(rng.NormFloat64() * math.Pow(10, float64(rng.IntN(30)-15)))
		tie := (float64(x) + float64(math.Nextafter32(x, 0))) / 2
		texts = append(texts, strconv.FormatFloat(float64(x), 'g', -1, 32), strconv.FormatFloat(float64(x), 'f', -1, 64),
			strconv.FormatFloat(tie, 'g', 15+rng.IntN(6), 64), strconv.FormatFloat(tie, 'f', rng.IntN(24), 64))
	}
	for _, text := range texts {
		want, _ := strconv.ParseFloat(text, 32)
		got, end := number.ScanFloat32([]byte(text+",12345678"), 0)
		if math.Float32bits(got) != math.Float32bits(float32(want)) || end != len(text) {
			t.Fatalf("%s: got %g from %d bytes, want %g", text, got, end, want)
		}
	}
}

var pythonWords = regexp.MustCompile(`NaN|Infinity`)

// FuzzParse holds the parser to encoding/json: it accepts only JSON, and reads the same values.
func FuzzParse(f *testing.F) {
	for _, c := range goodRequests {
		f.Add([]byte(c.body))
	}
	for _, c := range badRequests {
		f.Add([]byte(c.body))
	}
	f.Add([]byte(`{"vectors":[[0.12345678359270096,1e-7]],"filter":{"a":{"$in":[1,"x"]},"$or":[{"b":{"$lt":3}}]}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, op := range []Handler{searchRead, getRead, statusRead} {
			c, r, err := parse(op, body)
			if err != nil {
				if strings.HasPrefix(err.Message, "malformed") && json.Valid(body) && !strings.Contains(err.Message, "UTF-8") {
					t.Fatalf("JSON was called malformed: %v", err)
				}
				if protocol.ErrorOf(err.Msg("reply")).Code != err.Code {
					t.Fatalf("%v does not survive the trip", err)
				}
				continue
			}
			if cap(c.scanner.values) > 2*len(body)+8 {
				t.Fatalf("%d bytes took room for %d values", len(body), cap(c.scanner.values))
			}
			if strings.TrimSpace(string(body)) == "" || pythonWords.Match(body) {
				continue
			}
			var want struct {
				Vector  json.RawMessage
				Vectors []json.RawMessage
				K       float64
				Fields  []string
			}
			if err := json.Unmarshal(body, &want); err != nil {
				t.Fatalf("accepted, but: %v", err)
			}
			if !r.batch && len(r.queries) > 0 {
				want.Vectors = []json.RawMessage{want.Vector}
			}
			fields := r.Fields
			if g, ok := c.read.(*get); ok {
				fields = g.Fields
			}
			if len(want.Vectors) != len(r.queries) || want.K != 0 && want.K != float64(r.K) || !slices.Equal(want.Fields, fields) {
				t.Fatalf("got %+v, want %+v", r, want)
			}
			for i, v := range r.queries {
				var values []float32
				if json.Unmarshal(want.Vectors[i], &values) == nil && v.err == nil && !slices.Equal(values, []float32(v.vector)) {
					t.Fatalf("vector %d is %v, want %v", i, v.vector, values)
				}
			}
		}
	})
}

func BenchmarkParse(b *testing.B) {
	whole, short, long := make([]int, 128), make([]float32, 128), make([]float64, 128)
	for i := range whole {
		whole[i], short[i] = rand.IntN(150), float32(rand.NormFloat64())
		long[i] = float64(short[i])
	}
	for name, elements := range map[string]any{"integers": whole, "float32": short, "float64": long, "base64": make([]byte, 512)} {
		body, _ := json.Marshal(map[string]any{"vector": elements, "k": 10, "recall": 0.95})
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			var r Call
			for b.Loop() {
				r.Reset()
				if err := r.Parse(searchRead, body); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
