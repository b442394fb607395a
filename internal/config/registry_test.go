package config_test

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

func TestRegistryLogins(t *testing.T) {
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("ann:"+secret))
	for _, c := range []struct {
		authorization, inURL string
		config.Registry
	}{
		{basic, "", config.Registry{User: "ann", Password: secret}},
		{basic, "ann:" + secret + "@", config.Registry{}},
		{"Bearer " + secret, "", config.Registry{Token: secret}},
	} {
		for wanted, succeeds := range map[string]bool{c.authorization: true, "another": false} {
			fake := srfake.New(srfake.WithAuth(wanted))
			defer fake.Close()
			fake.SeedSchema("rows-value", 1, 1, sr.Schema{Schema: `"string"`})
			c.URL = config.Address(strings.Replace(fake.URL(), "://", "://"+c.inURL, 1))
			opened, err := registry.Reader{Registry: must.Get(c.Open())}.Open(t.Context(), &stream.Message{Value: []byte("\x00\x00\x00\x00\x01\x02a")})
			if succeeds && string(opened.Value.Bytes) != `"a"` || !succeeds && (err == nil || strings.Contains(err.Error(), secret)) {
				t.Errorf("%+v, where the registry wants %q: %q, %v", c, wanted, opened.Value.Bytes, err)
			}
		}
	}
}
