import { context, propagation, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';

/** Registers the real SDK. `spans` gives the finished ones as plain data. */
export function startSdk() {
  const exporter = new InMemorySpanExporter();
  const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  provider.register();
  const spans = () => exporter.getFinishedSpans().map(plain);
  return {
    spans,
    named: (name) => spans().filter((span) => span.name === name),
    async stop() {
      await provider.shutdown();
      for (const api of [trace, context, propagation]) api.disable();
    },
  };
}

function plain(span) {
  const { name, kind, attributes, status, links, events, parentSpanContext } = span;
  const { traceId, spanId } = span.spanContext();
  return {
    ...{ name, kind, attributes, status, traceId, spanId },
    parentId: parentSpanContext?.spanId,
    linkedIds: links.map((link) => link.context.spanId),
    events: events.map((event) => event.name),
  };
}

export function inSpan(name, work) {
  return trace.getTracer('test').startActiveSpan(name, async (span) => {
    try {
      return await work();
    } finally {
      span.end();
    }
  });
}
