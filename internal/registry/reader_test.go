package registry_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// want checks an outcome against a text in which "…" stands for anything.
func (r *rig) want(key, value, text string) {
	r.t.Helper()
	if got := r.outcome(key, value); !regexp.MustCompile(`(?s)^` + strings.ReplaceAll(regexp.QuoteMeta(text), "…", ".*") + `$`).MatchString(got) {
		r.t.Errorf("key %.40q, value %.60q:\ngot  %.500s\nwant %s", key, value, got, text)
	}
}

func TestNoAnswerButTheSchemaLetsAMessageBeJudged(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		status     int
		body, want string
	}{
		{401, `{"error_code": 401, "message": "bad password hunter2"}`, "401 Unauthorized to …/schemas/ids/1: check --schema-registry-user and --schema-registry-password, or --schema-registry-token"},
		{403, `{"error_code": 40301, "message": "denied"}`, "403 Forbidden…"},
		{404, `<html>a proxy's page</html>`, "404 Not Found to …/schemas/ids/1"},
		{404, `{"error_code": 404, "message": "HTTP 404 Not Found"}`, "404 Not Found…"},
		{429, ``, "429 Too Many Requests…"},
		{500, `{"error_code": 50001, "message": "store error"}`, "500 Internal Server Error…store error"},
		{200, `<html>a login page</html>`, "unable to decode…"},
		{200, `{"status": "ok"}`, "is not a schema registry"},
	} {
		r := newRig(t)
		value := r.register("rows-value", sr.TypeAvro, avroRow(`"null"`)) + avroStart
		r.fake.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
			return true
		})
		r.want("", value, "waits: schema 1: …"+c.want)
		r.fake.ClearInterceptors()
		r.want("", value, "a [1 2] {}")
	}
}

func TestASchemaIsAskedForOnceAndOfAnyServer(t *testing.T) {
	t.Parallel()
	down, r := newRig(t), newRig(t)
	down.fake.Close()
	value := r.register("rows-value", sr.TypeAvro, avroRow(`"null"`)) + avroStart
	down.want("", value, "waits: schema 1: cannot reach the schema registry…")

	r.Registry = must.Get(registry.New(registry.Config{URLs: []string{down.fake.URL(), r.fake.URL()}}))
	var requests atomic.Int32
	r.fake.Intercept(func(http.ResponseWriter, *http.Request) bool { return requests.Add(1) < 0 })
	for range 3 {
		r.want("", value, "a [1 2] {}")
	}
	if n := requests.Load(); n != 1 {
		t.Errorf("%d requests", n)
	}
}

func TestOnlyANewMessageWaitsForAnUnknownSchema(t *testing.T) {
	t.Parallel()
	for verdict, age := range map[string]time.Duration{"waits": 0, "rejected": time.Hour} {
		r := newRig(t)
		r.age = age
		r.want("", frame(100_001)+avroStart, verdict+": …schema 100001: …does not have it…")
		r.want("", frame(99)+`{"id": "a", "vector": [1, 2]}`, verdict+": …schema 99: …does not have it…")
		r.want(frame(99)+"\x02a", "", verdict+": …schema 99: …does not have it…")
		r.want("", r.register("other-value", sr.TypeAvro, `"long"`)+avroStart, "rejected: …schema 1: …")
		r.want("", r.register("other-value", sr.TypeJSON, `{}`)+avroStart, "rejected: …schema 2: …")
		r.want("", r.register("rows-value", sr.TypeAvro, avroRow(`"Nameless"`))+avroStart, "rejected: …schema 3: …Nameless…")
		r.want("", r.register("rows-value", sr.TypeProtobuf, protoRow(`import "gone.proto";`, ""))+protoStart, "rejected: …schema 4: …gone.proto…")

		r.want("", r.register("rows-value", sr.TypeAvro, avroRow(`"long"`))+avroStart, "rejected: it cannot be read by schema 5…")
		r.want("", r.register("my.Row", sr.TypeAvro, avroRow(`"null"`))+avroStart+"?", "rejected: …1 bytes follow the end")
		r.want("", r.register("rows-value", sr.TypeProtobuf, protoRow("", "map<string, int32> x = 3;"))+protoStart+"\x1a\x05\x0a\x01k\x08\x05", "rejected: …malformed…")
		r.want("", "\x00stray bytes", verdict+": …")

		r.Registry = nil
		r.want("", frame(1)+avroStart, "rejected: …schema 1: …no --schema-registry is set…")
		r.want(frame(1)+"\x02a", "", "rejected: …no --schema-registry is set…")
		r.want(frame(1)+"\x02b", `{"id": "a", "vector": [1, 2]}`, "a [1 2] {}")
		r.want(frame(1)+`"a key"`, frame(2)+`{"vector": [1, 2]}`, "a key [1 2] {}")
		r.want("", "\x00\x00\x80\x3f\x00\x00\x80\x3f\x00\x00\x80\x3f", "rejected: …") // bare floats
	}
}

func TestEightBytesAreALongUnlessTheyFitASchemaOfTheTopicsKeys(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const ab = "\x04ab"
	long := func(key string) { r.want(key, "", fmt.Sprintf("deletes %d.", binary.BigEndian.Uint64([]byte(key)))) }
	own := r.register("rows-key", sr.TypeAvro, `"string"`)
	r.want(own+ab, "", "deletes ab.")
	r.want(r.register("my.Key", sr.TypeAvro, `"string"`)+ab, "", "deletes ab.")
	long(own + "\x7f\x7f\x7f")
	long(frame(0) + "\x00\x00\x07")
	long(frame(99) + "123")
	long(r.register("rows-value", sr.TypeAvro, `"string"`) + ab)
	long(r.register("arrows-key", sr.TypeAvro, `"string"`) + ab)
	long(r.register("other-key", sr.TypeJSON, `{}`) + "123")
	r.Topic = "east.rows"
	r.want(own+ab, "", "deletes ab.")
}
