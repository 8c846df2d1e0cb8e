import { Pattern } from '../core/pattern.js';

/** Sends matching events to an engine. A rule needs `topics`, `tenants` or both. */
export interface RoutingRule {
  /** Channel patterns. Here a final `*` covers any depth. */
  topics?: readonly string[];
  tenants?: readonly string[];
  engine: string;
}

interface CompiledRule<E> {
  patterns: readonly Pattern[];
  tenants?: readonly string[];
  engine: E;
}

/** The first matching rule wins, else the first engine. */
export class Router<E> {
  /** Whether two events on one channel can go to different engines. */
  readonly dependsOnTenant: boolean;
  private readonly rules: readonly CompiledRule<E>[];

  constructor(
    rules: readonly RoutingRule[],
    engineNamed: (name: string) => E,
    private readonly fallback: E,
  ) {
    this.dependsOnTenant = rules.some((rule) => rule.tenants !== undefined);
    this.rules = rules.map(({ topics = ['*'], tenants, engine }) => ({
      patterns: topics.flatMap((topic) => Pattern.parseRule(topic)),
      tenants,
      engine: engineNamed(engine),
    }));
  }

  engineFor(channel: string, tenant?: string): E {
    const rule = this.rules.find(
      (each) => admits(each, tenant) && each.patterns.some((pattern) => pattern.matches(channel)),
    );
    return rule ? rule.engine : this.fallback;
  }

  /** Every engine that can carry an event for this pattern, for one tenant or for all. */
  enginesFor(pattern: Pattern, tenant?: string): Set<E> {
    const engines = new Set<E>();
    for (const rule of this.rules) {
      if (tenant !== undefined && !admits(rule, tenant)) continue;
      if (rule.patterns.some((each) => each.overlaps(pattern))) engines.add(rule.engine);
      if (admits(rule, tenant) && rule.patterns.some((each) => each.covers(pattern))) return engines;
    }
    return engines.add(this.fallback);
  }
}

function admits({ tenants }: CompiledRule<unknown>, tenant: string | undefined): boolean {
  return tenants === undefined || (tenant !== undefined && tenants.includes(tenant));
}
