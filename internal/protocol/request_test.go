package protocol

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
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
)

var goodRequests = []struct {
	op   Op
	body string
	want Request
}{
	{OpSearch, `{"vector":[1,-2.5,3e2]}`, Request{Single: true, Vectors: []Vector{{Values: []float32{1, -2.5, 300}}}}},
	{OpSearch, " {\n\"vector\" :\t[ 1 ,\r\n  2 ] } ", Request{Single: true, Vectors: []Vector{{Values: []float32{1, 2}}}}},
	{OpSearch, `{"vectors":["AACAPw==","AACAPw","AACA\/w==","AACAPw==\n",[2]]}`, Request{Vectors: []Vector{
		{Values: []float32{1}}, {Values: []float32{1}}, {Values: []float32{float32(math.Inf(-1))}}, {Values: []float32{1}}, {Values: []float32{2}},
	}}},
	{OpSearch, `{"vectors":[],"vector":null,"k":null,"filter":null}`, Request{}},
	{
		OpSearch, `{"\u006b":1e2,"vectors":[],"recall":1,"beam":64.0,"exact":true,"max_distance":-0.5,"fields":["a","é\""],
		"after":{"0":9007199254740993,"7":0},"timeout_ms":250,"snapshot":3,"allow_partial":true}`,
		Request{
			Query: index.Query{K: 100, Recall: 1, Beam: 64, Exact: true, MaxDistance: new(-0.5), Fields: []string{"a", `é"`}},
			After: Offsets{0: 9007199254740993, 7: 0}, Wait: 250 * time.Millisecond, Timeout: 250 * time.Millisecond,
			Snapshot: 3, AllowPartial: true,
		},
	},
	{OpGet, `{"ids":[7,"07",-3,-0,18446744073709551615,"a\\"]}`, Request{IDs: []string{"7", "07", "-3", "0", "18446744073709551615", `a\`}}},
	{OpGet, `{"id":7,"timeout_ms":1e30}`, Request{IDs: []string{"7"}, Wait: MaxTimeout, Timeout: MaxTimeout}},
	{OpStatus, ``, Request{}},
	{OpStatus, `{}`, Request{}},
}

func TestParse(t *testing.T) {
	var got Request // shared, since nothing of one request may show in the next
	for _, c := range goodRequests {
		if err := got.Parse(c.op, []byte(c.body)); err != nil {
			t.Errorf("%s: %v", c.body, err)
		}
		if c.want.Timeout == 0 {
			c.want.Wait = DefaultWait
		}
		if diff := cmp.Diff(c.want, got, cmpopts.IgnoreUnexported(Request{}), cmpopts.EquateEmpty()); diff != "" {
			t.Errorf("%s:\n%s", c.body, diff)
		}
	}
}

var badRequests = []struct {
	op         Op
	body, want string
}{
	{OpSearch, ``, "JSON object"},
	{OpSearch, `[1,2]`, "JSON object"},
	{OpSearch, `{}`, "either vector or vectors"},
	{OpSearch, `{"vector":[1],"vectors":[[1]]}`, "either vector or vectors"},
	{OpSearch, `{"vector":[1],"top_k":3}`, `unknown key "top_k"`},
	{OpSearch, `{"vector":[1],"K":3}`, `unknown key "K"`},
	{OpSearch, `{"vector":[1],"k":1,"k":2}`, "twice"},
	{OpSearch, `{"vector":[1],"k":0}`, "at least 1"},
	{OpSearch, `{"vector":[1],"k":1.5}`, "k must be an integer"},
	{OpSearch, `{"vector":[1],"k":"3"}`, "k must be an integer"},
	{OpSearch, `{"vector":[1],"recall":0}`, "above 0"},
	{OpSearch, `{"vector":[1],"recall":95}`, "at most 1"},
	{OpSearch, `{"vector":[1],"exact":1}`, "true or false"},
	{OpSearch, `{"vector":[1],"max_distance":1e999}`, "finite"},
	{OpSearch, `{"vector":[1],"fields":"a"}`, "array"},
	{OpSearch, `{"vector":[1],"after":{"x":1}}`, "partitions to offsets"},
	{OpSearch, `{"vector":[1],"after":{"0":-1}}`, "at least 0"},
	{OpSearch, `{"vector":[1],"filter":{"a":{"$near":1}}}`, "$near"},
	{OpSearch, `{"vectors":[1,2]}`, "use vector"},
	{OpSearch, `{"vector":[1,]}`, "malformed"},
	{OpSearch, `{"vector":[01]}`, "malformed"},
	{OpSearch, `{"vector":[1 2]}`, "malformed"},
	{OpSearch, `{"vector":[1],}`, "malformed"},
	{OpSearch, `{"vector":[1]`, "malformed"},
	{OpSearch, `{"vector":"AAAA`, "malformed"},
	{OpSearch, `{"vector":[1]}{}`, "nothing after"},
	{OpGet, `{"ids":[1.5]}`, "string or an integer"},
	{OpGet, "{\"ids\":[\"\xff\"]}", "UTF-8"},
	{OpGet, `{"ids":[1],"k":3}`, "unknown key"},
	{OpStatus, `{"snapshot":1}`, "unknown key"},
}

func TestParseRefuses(t *testing.T) {
	for _, c := range badRequests {
		err := new(Request).Parse(c.op, []byte(c.body))
		if err == nil || err.Code != BadRequest || !strings.Contains(err.Message, c.want) {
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
		var r Request
		if err := r.Parse(OpSearch, []byte(`{"vectors":[[1,2],`+bad+`,[3,4]]}`)); err != nil {
			t.Fatalf("%.40s: %v", bad, err)
		}
		if len(r.Vectors) != 3 || r.Vectors[1].Err == nil ||
			!slices.Equal(r.Vectors[0].Values, []float32{1, 2}) || !slices.Equal(r.Vectors[2].Values, []float32{3, 4}) {
			t.Errorf("%.40s: got %.200s", bad, fmt.Sprint(r.Vectors))
		}
	}
}

func repeat(element string, n int) string { return strings.Repeat(element+",", n-1) + element }

// parseCost returns the bytes that parsing allocates, and the first failure in the request.
func parseCost(op Op, body []byte) (uint64, *Error) {
	var before, after runtime.MemStats
	var r Request
	runtime.ReadMemStats(&before)
	err := r.Parse(op, body)
	if err == nil {
		err = r.ParseLargeFilter()
	}
	runtime.ReadMemStats(&after)
	if err == nil && len(r.Vectors) > 0 {
		err = r.Vectors[0].Err
	}
	return after.TotalAlloc - before.TotalAlloc, err
}

func TestLimits(t *testing.T) {
	for _, c := range []struct {
		op    Op
		limit int
		body  func(n int) string
	}{
		{OpSearch, index.MaxDim, func(n int) string { return `{"vector":[` + repeat("1", n) + `]}` }},
		{OpSearch, index.MaxDim, func(n int) string {
			return `{"vector":"` + base64.StdEncoding.EncodeToString(make([]byte, 4*n)) + `"}`
		}},
		{OpSearch, index.MaxK, func(n int) string { return fmt.Sprintf(`{"vector":[1],"k":%d}`, n) }},
		{OpSearch, MaxBeam, func(n int) string { return fmt.Sprintf(`{"vector":[1],"beam":%d}`, n) }},
		{OpSearch, MaxQueries, func(n int) string { return `{"vectors":[` + repeat("[1]", n) + `]}` }},
		{OpSearch, MaxFields, func(n int) string { return `{"vector":[1],"fields":[` + repeat(`"a"`, n) + `]}` }},
		{OpSearch, MaxPartitions, func(n int) string { return `{"vector":[1],"after":{` + repeat(`"0":1`, n) + `}}` }},
		{OpSearch, 16, func(n int) string {
			return `{"vector":[1],"filter":` + strings.Repeat(`{"$not":`, n) + `{"a":1}` + strings.Repeat("}", n+1)
		}},
		{OpGet, MaxQueries, func(n int) string { return `{"ids":[` + repeat("1", n) + `]}` }},
		{OpGet, index.MaxIDBytes, func(n int) string { return `{"id":"` + strings.Repeat("x", n) + `"}` }},
	} {
		if _, err := parseCost(c.op, []byte(c.body(c.limit))); err != nil {
			t.Errorf("%.40s at its limit: %v", c.body(1), err)
		}
		for _, n := range []int{c.limit + 1, c.limit + 200_000} {
			cost, err := parseCost(c.op, []byte(c.body(n)))
			if err == nil || err.Code != LimitExceeded || !strings.Contains(err.Message, "the limit is "+strconv.Itoa(c.limit)) {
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
		for _, op := range []Op{OpSearch, OpGet, OpStatus} {
			var r Request
			err := r.Parse(op, body)
			if err == nil {
				err = r.ParseLargeFilter()
			}
			if err != nil {
				if strings.HasPrefix(err.Message, "malformed") && json.Valid(body) && !strings.Contains(err.Message, "UTF-8") {
					t.Fatalf("JSON was called malformed: %v", err)
				}
				if ErrorOf(err.Msg("reply")).Code != err.Code {
					t.Fatalf("%v does not survive the trip", err)
				}
				continue
			}
			if cap(r.values) > 2*len(body)+8 {
				t.Fatalf("%d bytes took room for %d values", len(body), cap(r.values))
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
			if r.Single {
				want.Vectors = []json.RawMessage{want.Vector}
			}
			if len(want.Vectors) != len(r.Vectors) || want.K != float64(r.Query.K) || !slices.Equal(want.Fields, r.Query.Fields) {
				t.Fatalf("got %+v, want %+v", r, want)
			}
			for i, v := range r.Vectors {
				var values []float32
				if json.Unmarshal(want.Vectors[i], &values) == nil && v.Err == nil && !slices.Equal(values, v.Values) {
					t.Fatalf("vector %d is %v, want %v", i, v.Values, values)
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
	for name, vector := range map[string]any{"integers": whole, "float32": short, "float64": long, "base64": make([]byte, 512)} {
		body, _ := json.Marshal(map[string]any{"vector": vector, "k": 10, "recall": 0.95})
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			var r Request
			for b.Loop() {
				if err := r.Parse(OpSearch, body); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
