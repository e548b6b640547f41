(async () => {
  const plots = JSON.parse(document.getElementById("plots").textContent);
  const axis = {
    automargin: true, exponentformat: "power", minorloglabels: "complete", zeroline: false,
    gridcolor: "#eceff2", showline: true, linecolor: "#9aa3ad", ticks: "outside",
    tickcolor: "#9aa3ad", ticklen: 4, title: { standoff: 8 },
  };
  const theme = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1f2933" },
    margin: { l: 55, r: 15, t: 22, b: 45 }, showlegend: false, hovermode: "closest",
    hoverlabel: { bgcolor: "#fff" }, xaxis: axis, yaxis: axis,
    // On a touch screen, a drag must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  const config = {
    responsive: true, displaylogo: false, toImageButtonOptions: { format: "svg" },
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  };

  for (const section of document.querySelectorAll(".chart")) {
    const buttons = [...section.querySelectorAll(".legend button")];
    const isOn = (button) => button.getAttribute("aria-pressed") === "true";
    const show = (wanted) => {
      buttons.forEach((button) => button.setAttribute("aria-pressed", wanted(button)));
      for (const div of section.querySelectorAll(".js-plotly-plot")) {
        const visible = div.data.map((trace) => !buttons[trace.meta] || isOn(buttons[trace.meta]));
        Plotly.restyle(div, { visible });
      }
    };
    for (const button of buttons) {
      button.onclick = () => show((other) => isOn(other) !== (other === button));
      button.ondblclick = () => {
        const alone = buttons.every((other) => isOn(other) === (other === button));
        show((other) => alone || other === button);
      };
    }
  }

  // One at a time, so that the top of the page can be read while the rest is drawn.
  for (const [index, div] of document.querySelectorAll(".plot").entries()) {
    const { data, layout } = plots[index];
    await Plotly.newPlot(div, data, { ...layout, template: { layout: theme } }, config);
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "true";
})();
