// Views describe elements, and `render` changes the page in place to match, so that focus, selection
// and open rows outlive each update. Strings only ever become text nodes and attribute values.

type Props = Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>;

export interface View {
  readonly tag: string;
  /** `key` tells siblings apart when their order can change. */
  readonly props: Props;
  readonly children: readonly Child[];
}

export type Child = View | string | false | undefined;

const SVG_TAGS = new Set(['svg', 'path', 'line']);
const shown = new WeakMap<Node, { key: string; view: View | string }>();

/** `selector` is a tag with its classes, such as `span.badge`. */
export function h(selector: string, props: Props = {}, ...children: (Child | Child[])[]): View {
  const [tag, ...classes] = selector.split('.');
  return { tag: tag!, props: { class: classes.join(' ') || undefined, ...props }, children: children.flat() };
}

export function render(parent: Element, children: readonly Child[]): void {
  const wanted = new Map<string, View | string>();
  children.forEach((view, index) => view && wanted.set(keyOf(view, index), view));

  const kept = new Map<string, Node>();
  for (const node of [...parent.childNodes]) {
    const key = shown.get(node)?.key;
    if (key !== undefined && wanted.has(key)) kept.set(key, node);
    else node.remove();
  }

  let place: Node | null = parent.firstChild;
  for (const [key, view] of wanted) {
    const node = kept.get(key) ?? create(view);
    update(node, view);
    shown.set(node, { key, view });
    if (node === place) place = node.nextSibling;
    else parent.insertBefore(node, place);
  }
}

function keyOf(view: View | string, index: number): string {
  if (typeof view === 'string') return `${index}`;
  return view.props.key === undefined ? `${view.tag} ${index}` : `${view.tag}=${String(view.props.key)}`;
}

function create(view: View | string): Node {
  if (typeof view === 'string') return document.createTextNode('');
  if (SVG_TAGS.has(view.tag)) return document.createElementNS('http://www.w3.org/2000/svg', view.tag);
  return document.createElement(view.tag);
}

function update(node: Node, view: View | string): void {
  const previous = shown.get(node)?.view;
  if (previous === view) return;
  if (typeof view === 'string') {
    node.nodeValue = view;
    return;
  }
  const element = node as Element;
  const before = (previous as View | undefined)?.props ?? {};
  for (const name of Object.keys({ ...before, ...view.props })) {
    const value = view.props[name];
    if (name === 'key' || value === before[name]) continue;
    if (name.startsWith('on')) Object.assign(element, { [name]: value ?? null });
    else if (value === undefined || value === false) element.removeAttribute(name);
    else element.setAttribute(name, String(value));
  }
  render(element, view.children);
}
