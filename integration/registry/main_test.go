//go:build integration

package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"testing"

	"github.com/bufbuild/protocompile"
	"github.com/bufbuild/protocompile/walk"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sr/srfake"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// topic is one that testdata/topics.py prints.
type topic struct {
	Options  client.CreateOptions
	Messages []*kgo.Record
	Rows     map[string]json.RawMessage // as they are exported, by their ids
}

var (
	schemas *srfake.Registry
	topics  map[string]topic
)

func TestMain(m *testing.M) {
	schemas = srfake.New()
	defer schemas.Close()
	if err := json.Unmarshal(python(compileProtos(), "testdata/topics.py", schemas.URL()), &topics); err != nil {
		log.Panic(err)
	}
	m.Run()
}

func python(stdin []byte, args ...string) []byte {
	cmd := teststack.Command(context.Background(), nil, must.Get(teststack.Tool("python")), args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(stdin), os.Stderr
	return must.Get(cmd.Output())
}

// compileProtos does protoc's job. It returns the descriptors of shop.proto and all that it imports, each after its own imports.
func compileProtos() []byte {
	var known, compiled descriptorpb.FileDescriptorSet
	if err := proto.Unmarshal(python(nil, "testdata/imports.py"), &known); err != nil {
		log.Panic(err)
	}
	compiler := protocompile.Compiler{Resolver: protocompile.WithStandardImports(protocompile.CompositeResolver{
		&protocompile.SourceResolver{ImportPaths: []string{"testdata"}},
		protocompile.ResolverFunc(func(name string) (protocompile.SearchResult, error) {
			for _, file := range known.File {
				if file.GetName() == name {
					desc, err := protodesc.NewFile(file, protoregistry.GlobalFiles)
					return protocompile.SearchResult{Desc: desc}, err
				}
			}
			return protocompile.SearchResult{}, fmt.Errorf("no file %s", name)
		}),
	})}
	seen := map[string]bool{}
	var add func(protoreflect.FileDescriptor)
	add = func(file protoreflect.FileDescriptor) {
		for i := range file.Imports().Len() {
			add(file.Imports().Get(i))
		}
		if !seen[file.Path()] {
			seen[file.Path()], compiled.File = true, append(compiled.File, protodesc.ToFileDescriptorProto(file))
		}
	}
	add(must.Get(compiler.Compile(context.Background(), "shop.proto"))[0])
	for _, file := range compiled.File {
		_ = walk.DescriptorProtos(file, func(_ protoreflect.FullName, d proto.Message) error {
			if field, ok := d.(*descriptorpb.FieldDescriptorProto); ok {
				field.JsonName = nil // as in protoc's code for Python
			}
			return nil
		})
	}
	return must.Get(proto.Marshal(&compiled))
}
